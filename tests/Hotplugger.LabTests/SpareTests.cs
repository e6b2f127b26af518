namespace Hotplugger.LabTests;

/// <summary>A state that is saved with our devices in it loads, or is refused.</summary>
[Trait("Lab", "second")]
public sealed class SpareTests : LabTest
{
    private const string State = "/var/tmp/state";
    private const string Blocker = "run-hotplugger-doctor";
    private const string OneSpare = $"{ProxmoxVm.Modern}\nusb1: host=99-1";

    private static readonly string WithSpare = $"{ProxmoxVm.Xhci} {ProxmoxVm.Spare(1, ",bootindex=100")}";

    [Fact]
    public void A_state_that_was_saved_with_a_device_in_a_spare_loads_and_the_device_returns()
    {
        var vm = new ProxmoxVm(Host).Configure(OneSpare).Start(WithSpare);
        Host.StartDaemon(vm.With("ports: 1-1"));
        Usb.Keyboard("1");
        vm.Has("1-1");
        Assert.Equal(("2", "100"), (vm.GuestPortOf("1-1"), BootIndexOn(vm, port: "2")));

        Assert.Equal("", vm.SaveTo(State));
        vm.Kill();
        vm.Start($"{WithSpare} -incoming 'exec:cat {State}'");

        vm.AwaitRunning();
        vm.Has("1-1");
        Assert.Equal("2", vm.GuestPortOf("1-1"));
        Assert.DoesNotMatch("competes|spare", Host.Doctor());
    }

    [Fact]
    public void Spares_of_a_plain_QEMU_return_when_their_devices_leave_also_after_a_crash()
    {
        const string Spares = "-device usb-host,hostbus=99 -device usb-host,hostbus=99,id=boot,bootindex=1";
        var vm = StartWith("ports: [1-1, 1-2]", new QemuVm(Host, "plain") { Hardware = $"{ProxmoxVm.Xhci} {Spares}" });
        var before = vm.Usb();
        Usb.Stick("1");
        Usb.Keyboard("2");
        vm.Has("2-1", "1-2");
        Assert.Equal(("2", "1", 2), (vm.GuestPortOf("2-1"), vm.GuestPortOf("1-2"), vm.Usb().Count));

        Host.Run("systemctl kill -s STOP hotpluggerd");
        vm.Monitor($"device_del {vm.Usb().Single(device => device.Port == "2").Id}");
        Usb.UnplugAll();
        Host.Run("systemctl kill -s KILL hotpluggerd");

        Host.Await("the spares are back", () => vm.Usb().ToHashSet().SetEquals(before));
        Assert.Equal("1", BootIndexOn(vm, port: "2"));
    }

    [Fact]
    public void A_save_is_refused_while_a_device_is_in_no_spare_and_the_doctors_lines_end_that()
    {
        var vm = new ProxmoxVm(Host).Configure(OneSpare).Start(WithSpare);
        Host.StartDaemon(vm.With("ports: [1-1, 1-2]"));
        Usb.Keyboard("1");
        vm.Has("1-1");
        Usb.Mouse("2");
        vm.Has("1-1", "1-2");

        Assert.Contains(Blocker, vm.SaveTo(State));
        Assert.Equal("", vm.Monitor("info block").Trim());
        Assert.Matches("run: qm set 100 --usb0 host=99-1\\..*run: hotplugger replug 1-2", Host.Doctor());

        vm.Monitor(ProxmoxVm.Spare(0).Replace("-device", "device_add"));
        vm.Configure($"{OneSpare}\nusb0: host=99-1");
        Host.Run("hotplugger replug 1-2");
        Assert.DoesNotContain(Blocker, vm.Monitor("info migrate"));

        vm.Configure(OneSpare);
        Host.Await("a deleted entry is no spare", () => vm.Monitor("info migrate").Contains(Blocker));
        Usb.Unplug("2");
        vm.Has("1-1");
        Host.Await("the blocker has gone", () => !vm.Monitor("info migrate").Contains(Blocker));
        Assert.Equal("", vm.SaveTo(State));
    }

    [Theory]
    [InlineData("pve-qemu-kvm_9.2.0-7", true, "is refused, and after that so is every snapshot")]
    [InlineData("pve-qemu-kvm_9.2.0-5", false, "is saved, but cannot be loaded")]
    public void The_user_is_told_once_what_a_snapshot_costs_on_this_build_and_the_doctor_notices_a_stuck_one(
        string package,
        bool refuses,
        string cost
    )
    {
        var vm = new ProxmoxVm(Host)
            .Configure($"{ProxmoxVm.Modern}\nusb0: spice")
            .Start(ProxmoxVm.Xhci)
            .AsBuild(package, refuses);
        Host.StartDaemon(vm.With("ports: 1-1"));
        Usb.Keyboard("1");
        vm.Has("1-1");
        Host.Run("hotplugger detach 1-1; hotplugger reset");

        Assert.Contains(cost, Host.StatusOf("1-1").Reason);
        Assert.Equal(1, Count(Host.Journal("-p warning -o cat"), cost));
        Assert.DoesNotContain("error", vm.StartSnapshot(withRam: false));
        Assert.DoesNotContain("has refused a save", Host.Doctor());

        Assert.Equal(refuses, vm.StartSnapshot(withRam: true).Contains(Blocker));
        Assert.Equal(refuses, vm.StartSnapshot(withRam: false).Contains("already started"));
        Assert.Equal(refuses, Host.Doctor().Contains("has refused a save"));
    }

    [Fact]
    public void On_a_terminal_assign_adds_the_spares_before_the_device_moves()
    {
        const string Qm = "/usr/local/sbin/qm";
        var vm = new ProxmoxVm(Host).Configure(ProxmoxVm.Modern).Start(ProxmoxVm.Xhci);
        Host.Finally($"rm {Qm}");
        Host.Write(
            Qm,
            $"""
            #!/bin/bash
            [ "$*" = 'set 100 --usb0 host=99-1' ] || exit 1
            socat -t 30 - UNIX:/run/qemu-server/100.hmp <<<'{ProxmoxVm.Spare(0).Replace(
                "-device",
                "device_add"
            )}' >/dev/null
            echo 'usb0: host=99-1' >>{ProxmoxVm.ConfigFolder}/100.conf
            """
        );
        Host.Run($"chmod 755 {Qm}");
        Host.StartDaemon(vm.With("ports: []"));
        Usb.Mouse("1");
        Usb.AwaitDrivers("1-1", "usbhid");
        var screen = new Screen(Host);

        screen.Type("hotplugger assign home 1-1");
        screen.Await("Run these commands now? [Y/n]");
        screen.Type("");

        vm.Has("1-1");
        Assert.Equal("1", vm.GuestPortOf("1-1"));
        Assert.DoesNotContain("no spare's place", Host.Journal());
    }

    [Fact]
    public void A_spare_that_cannot_be_put_back_is_reported_and_returns_when_it_can()
    {
        var vm = StartWith("ports: 1-1", new QemuVm(Host, "plain") { Hardware = WithSpare });
        Usb.Keyboard("1");
        vm.Has("1-1");

        // Another device takes the spare's id.
        vm.Monitor("device_add usb-mouse,id=usb1");
        Usb.Unplug("1");
        Host.AwaitJournal("lacks its spare on xhci.0 port 2");
        Host.Run("systemctl restart hotpluggerd");
        Host.Await("the status says so", () => Host.Run("hotplugger status").Contains("lacks its spare"));

        vm.Monitor("device_del usb1");
        Host.Await("the spare is back", () => vm.Usb().Exists(device => device is { Port: "2", Id: "usb1" }));
        Host.Await("the status is content", () => !Host.Run("hotplugger status").Contains("lacks its spare"));
    }

    [Fact]
    public void With_no_room_for_the_blocker_the_user_is_told_and_no_files_pile_up()
    {
        const string RunFolder = "/run/hotplugger";
        var vm = new ProxmoxVm(Host).Configure("usb0: spice").Start(ProxmoxVm.Xhci);
        Host.Finally($"umount {RunFolder}");
        Host.Run($"mount --mkdir -t tmpfs -o size=64k none {RunFolder}");
        Host.Fill(RunFolder);
        Host.StartDaemon(vm.With("ports: 1-1"));
        Usb.Keyboard("1");

        Host.AwaitJournal("QEMU took no blocker");
        Assert.Equal("", Host.Run($"sleep 5; find {RunFolder} -name 'blocker.vdi.*'"));

        Host.Run($"rm {RunFolder}/filler");
        Host.Await("the blocker is set", () => vm.Monitor("info migrate").Contains(Blocker));
    }

    private static string BootIndexOn(NestedVm vm, string port)
    {
        string id = vm.Usb().Single(device => device.Port == port).Id;
        return vm.Monitor($"qom-get /machine/peripheral/{id} bootindex").Trim();
    }
}
