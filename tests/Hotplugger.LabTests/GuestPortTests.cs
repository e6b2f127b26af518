namespace Hotplugger.LabTests;

public sealed class GuestPortTests : LabTest
{
    [Fact]
    public void Four_fast_devices_fill_a_default_xHCI_and_a_fifth_waits_for_a_port()
    {
        var vm = StartWith("ports: [1-1, 1-2, 1-3, 1-4, 1-5]");
        foreach (string socket in new[] { "1", "2", "3", "4" })
        {
            Usb.Stick(socket);
        }

        vm.Has("2-1", "2-2", "2-3", "2-4");
        Assert.Equal(["5000", "5000", "5000", "5000"], vm.Usb().Select(device => device.Speed));

        Usb.Keyboard("5");
        Host.AwaitJournal(
            "no free USB port for it; unplug another device, or give it more with -device qemu-xhci,p2=15,p3=15"
        );
        Usb.Unplug("2");

        vm.Has("2-1", "1-5", "2-3", "2-4");
    }

    [Fact]
    public void The_controller_is_chosen_by_speed_around_ports_that_others_took()
    {
        var vm = StartWith(
            "ports: [1-1, 1-2, 1-3], hubs: [ehci.0, uhci.0, xhci.0]",
            new QemuVm(Host, "windows")
            {
                Hardware =
                    "-device usb-ehci,id=ehci -device piix3-usb-uhci,id=uhci -device qemu-xhci,id=xhci -device usb-tablet,bus=ehci.0",
            }
        );
        Usb.Keyboard("1");
        Usb.Speaker("2");
        Usb.Stick("3");

        vm.Has("1-1", "1-2", "2-3");
        Assert.Equal(
            [(0, "1", "480"), (0, "4", "480"), (1, "2", "12"), (2, "3", "5000")],
            vm.Usb().Select(device => (device.Bus, device.Port, device.Speed))
        );
    }

    [Fact]
    public void A_boards_own_EHCI_takes_slow_devices_on_its_companions_and_a_slowed_stick_is_remarked_on()
    {
        var vm = StartWith("ports: [1-1, 1-2]", new QemuVm(Host, "windows") { Hardware = "-machine q35 -usb" });
        Usb.Speaker("1");
        Usb.Stick("2");

        vm.Has("1-1", "2-2");
        Host.AwaitJournal("it runs at 480 Mb/s, not 5 Gb/s");
    }

    [Fact]
    public void A_missing_controller_and_an_unknown_bus_are_explained_and_heal()
    {
        var vm = StartWith("ports: 1-1, hubs: second.0", new QemuVm(Host, "windows") { Hardware = "" });
        Usb.Keyboard("1");
        Host.AwaitJournal("the VM has no USB controller; start QEMU with -device qemu-xhci");
        Usb.AwaitDrivers("1-1", "usbhid");

        vm.Monitor("device_add qemu-xhci,id=first");
        Host.AwaitJournal("'hubs' names second.0, but the VM has first.0");

        vm.Monitor("device_add qemu-xhci,id=second");
        vm.Has("1-1");
    }

    [Fact]
    public void A_socket_keeps_its_guest_port_in_any_order_of_plugs_and_across_restarts()
    {
        var vm = new QemuVm(Host, "windows");

        AssertSteadyGuestPorts(() => vm.Start());
    }

    [Fact]
    [Trait("Length", "long")]
    public void A_socket_keeps_its_guest_port_under_libvirt_too()
    {
        var domain = new LibvirtDomain(Host, "win11") { IsConfined = false };
        domain.Define();

        AssertSteadyGuestPorts(domain.Start);
    }

    private static void AssertSteadyGuestPorts(Func<NestedVm> startVm)
    {
        var vm = startVm();
        Host.StartDaemon(vm.With("ports: [1-1, 1-2]"));
        Usb.Hub("1");
        var before = PlugInOrder("1.1", "1.2", "2");

        Array.ForEach(["1.1", "1.2", "2"], Usb.Unplug);
        vm.Kill();
        // A reboot of the host empties /run.
        Host.Run("systemctl stop hotpluggerd; rm -r /run/hotplugger; systemctl start hotpluggerd");
        startVm();

        Assert.Equal(before, PlugInOrder("2", "1.2", "1.1"));

        Dictionary<string, string> PlugInOrder(params string[] sockets)
        {
            foreach (string socket in sockets)
            {
                Usb.Mouse(socket);
                Host.AwaitState($"1-{socket}", "attached");
            }

            return sockets.ToDictionary(socket => socket, socket => vm.GuestPortOf($"1-{socket}"));
        }
    }
}
