namespace Hotplugger.LabTests;

/// <summary>A running VM's ports are held with no key set, and a held port is as good as an open one.</summary>
[Trait("Lab", "second")]
public sealed class HeldPortTests : LabTest
{
    [Fact]
    public void By_default_no_host_driver_meets_a_running_VMs_keyboard_or_stick()
    {
        var vm = StartWith("ports: [1-1, 1-2]");
        Usb.Keyboard("1");
        Usb.Stick("2");

        vm.Has("1-1", "2-2");
        Assert.Equal(0, Host.DriversThatBound());
    }

    [Fact]
    public void What_its_VM_has_no_room_for_or_a_stopped_VMs_rule_claims_works_on_the_host()
    {
        var full = new QemuVm(Host, "full")
        {
            Hardware = "-device qemu-xhci,p2=1,p3=1 -device usb-tablet,port=1",
        }.Start();
        var stopped = new QemuVm(Host, "stopped");
        Host.StartDaemon(
            full.With("ports: [1-1, 1-2], reserve: running"),
            stopped.With("devices: {product: QEMU USB Mouse}")
        );
        Host.AwaitJournal("full is running");

        Usb.Keyboard("1");
        Usb.Mouse("2");

        Host.AwaitState("1-1", "no-room");
        Usb.AwaitDrivers("1-1", "usbhid");
        Usb.AwaitDrivers("1-2", "usbhid");
    }

    [Fact]
    [Trait("Length", "long")]
    public void When_a_VM_does_not_answer_a_keyboard_that_is_plugged_in_anew_goes_to_the_host()
    {
        var vm = StartWith("ports: 1-1, reserve: running");
        Usb.Keyboard("1");
        vm.Has("1-1");
        vm.Signal("STOP");

        Usb.Unplug("1");
        Host.AwaitJournal("is unplugged");
        Usb.Keyboard("1");

        Usb.AwaitDrivers("1-1", "usbhid");
    }

    [Fact]
    public void An_exclude_by_an_attribute_of_the_configuration_holds_and_a_device_is_configured_during_its_delay()
    {
        var vm = StartWith(
            "ports: [1-1, 1-2], reserve: running, exclude: {attr: {bNumInterfaces: 2}}, quirks: {class: hid, delay: 3600}"
        );

        Usb.Speaker("1");
        Usb.Keyboard("2");

        Host.AwaitState("1-1", "host");
        Assert.Contains("excludes", Host.StatusOf("1-1").Reason);
        Usb.AwaitDrivers("1-2", "-");
        Assert.Equal(0, vm.Attaches);
    }

    [Fact]
    public void A_device_is_configured_while_it_sits_out_its_delay()
    {
        StartWith("ports: 1-1, reserve: running, delay: 3600");
        Usb.Keyboard("1");

        Usb.AwaitDrivers("1-1", "-");
        Assert.Equal(0, Host.DriversThatBound());
    }

    [Fact]
    public void An_interface_that_is_not_authorized_keeps_the_device_from_its_VM_until_it_is_allowed()
    {
        const string Default = $"{Sockets.Devices}/usb1/interface_authorized_default";
        Host.Finally($"echo 1 >{Default}");
        Host.Run($"echo 0 >{Default}");
        var vm = StartWith("ports: 1-1, reserve: running");

        Usb.Keyboard("1");
        Host.AwaitState("1-1", "unauthorized");
        Assert.Equal(0, vm.Attaches);

        Host.Run($"echo 1 >{Sockets.Devices}/1-1:1.0/authorized");
        vm.Has("1-1");
    }

    [Fact]
    public void The_switch_passes_over_a_VM_with_no_free_port()
    {
        var full = new QemuVm(Host, "full")
        {
            Hardware = "-device qemu-xhci,p2=1,p3=1 -device usb-tablet,port=1",
        }.Start();
        var first = StartVm("first");
        Usb.Keyboard("1");
        Host.StartSwitch("ports: 1-1, between: [first, full, host]", first, full);
        Host.Run("hotplugger switch first");

        Assert.Contains("The switch is at host.", Host.Run("hotplugger switch"));
        Assert.Equal("usbhid", Usb.Drivers("1-1"));
    }

    [Fact]
    public void A_VM_that_hangs_up_at_each_device_add_is_given_up_and_is_a_fault()
    {
        // Between the daemon and a real QEMU. It ends the connection when that command comes.
        // It cannot pass a descriptor on, so it listens where it is not given one.
        const string Socket = "/tmp/rude.qmp";
        var vm = StartVm();
        Host.Write(
            "/run/rude",
            $"sed -nu '/device_add/{{w /tmp/adds\nq}};p' | socat -t 0 - UNIX:{vm.Socket}; cat /tmp/adds >>/tmp/all-adds"
        );
        Host.Finally($"systemctl stop rude; rm -f {Socket} /run/rude /tmp/*adds");
        Host.Run(
            $"systemd-run -q --collect --uid alice -u rude socat -t 0 UNIX-LISTEN:{Socket},fork 'EXEC:sh /run/rude'"
        );
        Host.StartDaemon($"rude: {{socket: {Socket}, ports: 1-1}}");

        Usb.Keyboard("1");

        Host.AwaitJournal("attempts failed");
        Assert.NotEqual(0, Host.Try("hotplugger status --check").Status);
        Assert.InRange(int.Parse(Host.Run("wc -l </tmp/all-adds")), 1, 6);
        Usb.AwaitDrivers("1-1", "usbhid");
    }
}
