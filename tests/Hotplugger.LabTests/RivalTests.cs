namespace Hotplugger.LabTests;

/// <summary>Programs on the host that want a VM's device.</summary>
[Trait("Lab", "second")]
public sealed class RivalTests : LabTest
{
    [Fact]
    public void A_program_that_was_first_keeps_its_device_until_a_quirk_takes_it()
    {
        Host.Finally("systemctl stop pcscd.socket pcscd");
        Usb.CardReader("1");
        Host.Run("systemctl start pcscd");
        Usb.AwaitDrivers("1-1", "usbfs");
        string pcscd = Host.Run("systemctl show -P MainPID pcscd");

        var vm = StartWith("ports: 1-1");
        Host.AwaitState("1-1", "busy");
        Assert.Matches(
            $@"pcscd \(pid {pcscd}\) has claimed it.*take_busy: true.*'quirks'",
            Host.StatusOf("1-1").Reason
        );
        vm.Has();

        Host.Reload(vm.With("ports: 1-1, quirks: {class: smart-card, take_busy: true}"));
        vm.Has("1-1");
        Assert.Equal(pcscd, Host.Run("systemctl show -P MainPID pcscd"));
    }

    [Fact]
    public void A_device_that_a_program_has_let_go_waits_unless_it_is_asked_for()
    {
        var rival = PlugAndClaim();
        var vm = StartWith("ports: 1-1");
        Host.AwaitJournal($"perl (pid {rival.Pid}) has claimed it");

        rival.Stop();
        Host.AwaitJournal("was using it just now");
        Host.Run($"hotplugger attach 1-1 {vm.Name}");

        vm.Has("1-1");
    }

    [Fact]
    public void A_card_reader_that_returns_from_a_VM_is_found_by_the_hosts_pcscd()
    {
        Host.Finally("systemctl stop pcscd.socket pcscd");
        var vm = StartWith("ports: 1-1");
        Usb.CardReader("1");
        vm.Has("1-1");
        AwaitQuiet();
        Host.Run("systemctl start pcscd");
        Host.Await("pcscd has tried", () =>
            Host.Run($"journalctl -q -u pcscd --since {Host.Since}").Contains("claim interface")
        );

        vm.Kill();

        Usb.AwaitDrivers("1-1", "usbfs");
        string events = Host.Try("udevadm settle; timeout 3 udevadm monitor -k -s usb").Output;
        Assert.Contains("monitor will print", events);
        Assert.DoesNotMatch(@"KERNEL\S* +add", events);
    }

    [Fact]
    public void Take_busy_takes_nothing_from_another_VM_whose_firmware_uses_the_device()
    {
        Usb.Keyboard("1");
        Usb.AwaitDrivers("1-1", "usbhid");
        var stranger = new QemuVm(Host, "stranger") { User = "root", Boot = "-m 16" };
        stranger.Start($"-device usb-host,hostdevice={Usb.Node("1-1")}");
        Usb.AwaitDrivers("1-1", "usbfs");

        var vm = StartWith("ports: 1-1, take_busy: true");

        Host.AwaitJournal($"QEMU (pid {stranger.Pid}) has claimed it");
        Assert.DoesNotContain("take_busy", Host.StatusOf("1-1").Reason);
        Assert.Equal(("", "usbfs"), (vm.Open(), Usb.Drivers("1-1")));
    }

    [Fact]
    public void A_program_that_snatches_a_new_device_from_a_running_VMs_socket_loses_it()
    {
        var vm = StartWith("ports: 1-1, delay: 4");
        var rival = PlugAndClaim();

        vm.Has("1-1");
        Assert.True(rival.HasClaimed);
    }

    [Fact]
    [Trait("Length", "long")]
    public void A_device_with_several_configurations_is_taken_back_from_a_program()
    {
        var vm = StartWith("ports: 1-1");
        Usb.NetworkCard("1");
        Host.AwaitJournal("Attached");
        Usb.AwaitDrivers("1-1", "-");

        var rival = new Rival(Host, "1-1");

        Host.AwaitJournal($"perl (pid {rival.Pid}) took it");
        Host.Await("a fresh plug", 2, () => vm.Attaches);
        Usb.AwaitDrivers("1-1", "-");
        vm.Has("1-1");
    }

    [Fact]
    public void The_host_gets_back_the_interfaces_that_no_program_holds()
    {
        var vm = new QemuVm(Host, "windows");
        Host.StartDaemon(vm.With("ports: []"));
        Usb.Gadget("Two ports", "acm.0", "acm.1");
        Usb.AwaitDrivers("3-1", "cdc_acm");
        Host.Reload(vm.With("ports: 3-1, reserve: always"));
        Usb.AwaitDrivers("3-1", "-");
        Assert.True(new Rival(Host, "3-1").HasClaimed);

        Host.Reload(vm.With("ports: []"));

        Usb.AwaitDrivers("3-1", "usbfs - cdc_acm");
    }

    /// <summary>The lab has no driver for a speaker, so a program can have it at once.</summary>
    private static Rival PlugAndClaim()
    {
        Usb.Speaker("1");
        Usb.AwaitDrivers("1-1", "-");
        return new Rival(Host, "1-1");
    }
}
