namespace Hotplugger.LabTests;

public sealed class DeviceRecoveryTests : LabTest
{
    [Fact]
    public void A_device_that_returns_at_once_under_another_identity_is_followed()
    {
        var vm = StartWith("ports: 1-1");
        Usb.Keyboard("1");
        vm.Has("1-1");

        Usb.Unplug("1");
        Usb.Speaker("1");

        Host.Await("the guest's device", "QEMU USB Audio", () =>
            string.Concat(vm.Usb().Select(device => device.Product))
        );
        vm.Has("1-1");
    }

    [Fact]
    public void A_device_that_alternates_between_loader_and_firmware_is_passed_each_time()
    {
        var vm = StartWith("ports: 1-1");
        for (int change = 1; change <= 16; change++)
        {
            Action<string> plug = change % 2 == 0 ? Usb.Speaker : Usb.CardReader;
            plug("1");
            Host.Run($"until [ $(grep -c usb_port_attach {vm.Trace}) -ge {change} ]; do sleep 0.05; done");
            Usb.Unplug("1");
        }

        Assert.DoesNotContain("flapping", Host.Journal());
        Assert.Equal(16, vm.Attaches);
    }

    [Fact]
    [Trait("Length", "long")]
    public void A_KVM_switch_toggled_50_times_ends_attached_with_nothing_piled_up()
    {
        var vm = StartWith("ports: 1-1");
        Connect();
        vm.Has("1-1.1", "1-1.2");
        int ofQemu = Host.Descriptors(vm.Pid);
        int ofDaemon = DaemonDescriptors();
        vm.Monitor("trace-event usb_host_open_failure on");

        var random = new Random(1);
        for (int toggle = 0; toggle < 50; toggle++)
        {
            Usb.Unplug("1");
            Thread.Sleep(random.Next(100));
            Connect();
            // From before the hub is enumerated to after its children are attached.
            Thread.Sleep(random.Next(toggle % 3 == 0 ? 2500 : 700));
        }

        Host.AwaitState("1-1.1", "attached");
        Host.AwaitState("1-1.2", "attached");

        // QEMU never closes a device that leaves in the midst of device_add, and has no command to do so.
        int failedOpens = Count(Host.Run($"cat {vm.Trace}"), "usb_host_open_failure");

        Assert.InRange(failedOpens, 0, 5);
        string open = string.Join(' ', ["1-1.1", "1-1.2", .. Enumerable.Repeat("gone", failedOpens)]);
        Host.Await("the devices that QEMU has open", open, vm.Open);
        Host.Await("QEMU's further descriptors", failedOpens, () => Host.Descriptors(vm.Pid) - ofQemu);
        Host.Await("the daemon's further descriptors", 0, () => Math.Max(0, DaemonDescriptors() - ofDaemon));
        Assert.Equal(2, vm.Usb().Count);
        Assert.All((string[])["flapping", "Cannot attach"], blame => Assert.DoesNotContain(blame, Host.Journal()));

        static void Connect()
        {
            Usb.Hub("1");
            Usb.Keyboard("1.1");
            Usb.Mouse("1.2");
        }
    }

    [Fact]
    public void A_device_that_the_kernel_has_disconnected_but_still_lists_is_not_blamed()
    {
        var vm = StartVm();
        Usb.Keyboard("1");
        Usb.AwaitDrivers("1-1", "usbhid");
        // A node of a bus that does not exist fails to open as such a device's does, and for as long as we like.
        string node = Host.Run($"udevadm settle; udevadm info -rq name {Sockets.Devices}/1-1");
        Host.Run($"mv {node} {node}.real; mknod {node} c 189 8000");
        string mend = $"mv {node}.real {node}";
        Host.Finally(mend);

        Host.StartDaemon(vm.With("ports: 1-1"));
        Host.Await("the daemon's verdict", () =>
            Host.Journal() is var journal && (journal.Contains("it is being unplugged") || journal.Contains("flapping"))
        );
        Host.Run(mend);

        vm.Has("1-1");
        Assert.All((string[])["flapping", "Cannot attach"], blame => Assert.DoesNotContain(blame, Host.Journal()));
    }

    [Fact]
    public void Attributes_that_cannot_be_read_neither_lose_a_device_nor_take_one_out()
    {
        var vm = StartVm();
        Usb.Keyboard("1");
        Usb.AwaitDrivers("1-1", "usbhid");
        // Reading this file fails with EIO.
        const string Break = $"mount --bind /proc/1/mem {Sockets.Devices}/1-1/product",
            Mend = $"umount {Sockets.Devices}/1-1/product";
        Host.Finally(Mend);
        Host.Run(Break);
        Host.StartDaemon(vm.With("ports: 1-1"));
        Host.AwaitJournal("Cannot read the device");
        Host.Run(Mend);
        vm.Has("1-1");

        Host.Run($"{Break}; systemctl restart hotpluggerd");
        Host.Await("the new daemon is held up too", 2, () => Count(Host.Journal(), "Cannot read the device"));
        Host.Run(Mend);
        Host.Await("it reads the device", 2, () => Count(Host.Journal(), "is plugged in"));
        vm.Has("1-1");
        Assert.Equal(1, vm.Attaches);
    }

    [Fact]
    public void A_controller_that_returns_with_other_bus_numbers_is_followed()
    {
        const string Unbind = "echo 0000:00:14.0 >/sys/bus/pci/drivers/xhci_hcd/unbind",
            Bind = "echo 0000:00:14.0 >/sys/bus/pci/drivers/xhci_hcd/bind";
        var vm = StartWith(
            $"ports: [{Sockets.StableName("1")}, /devices/pci0000:00/0000:00:14.0/usb1/1-2], reserve: always"
        );
        Usb.Keyboard("1");
        Usb.Stick("2");
        vm.Has("1-1", "2-2");

        Host.Finally($"{Unbind}; rmmod dummy_hcd; {Bind}");
        Host.Run($"{Unbind}; modprobe dummy_hcd; {Bind}");

        vm.Has("2-1", "3-2");
    }

    [Fact]
    public void A_device_that_fails_at_each_attach_is_tried_six_times_and_then_left_to_the_host()
    {
        // Told that a 12 Mb/s device runs at 480, the daemon picks an EHCI, on which QEMU fails to open it.
        Usb.SlowMouse("1");
        Usb.AwaitDrivers("1-1", "usbhid");
        Host.Finally($"umount {Sockets.Devices}/1-1/speed");
        Host.Run($"echo 480 >/run/speed; mount --bind /run/speed {Sockets.Devices}/1-1/speed");
        var vm = StartWith("ports: []", new QemuVm(Host, "windows") { Hardware = "-device usb-ehci" });
        var (qemu, daemon) = (Host.Descriptors(vm.Pid), DaemonDescriptors());

        Host.Reload(vm.With("ports: 1-1"));

        Host.AwaitJournal("flapping: 6 attempts failed");
        Usb.AwaitDrivers("1-1", "usbhid");
        Assert.Equal(6, Count(Host.Run($"cat {vm.Trace}"), "speed mismatch"));
        Assert.InRange(Host.Descriptors(vm.Pid) - qemu, 0, 12);

        // The one more is the hub of the socket's empty half, which is held.
        Assert.Equal(daemon + 1, DaemonDescriptors());
        Assert.Empty(vm.Usb());
    }

    [Fact]
    public void A_device_that_re_enumerates_at_each_attach_is_backed_off_and_attached_when_it_calms_down()
    {
        var vm = StartWith("ports: 1-1");
        Usb.Keyboard("1");
        for (int attaches = 1; !Host.Journal().Contains("flapping: it disconnects at each attach"); attaches++)
        {
            Assert.InRange(attaches, 1, 30);
            Host.Run($"until [ $(grep -c usb_port_attach {vm.Trace}) -ge {attaches} ]; do sleep 0.05; done");
            Usb.Unplug("1");
            Usb.Keyboard("1");
        }

        vm.Has("1-1");
    }

    [Fact]
    public void A_devices_strings_forge_nothing_in_the_journal_or_a_terminal()
    {
        const string Shown = @"Evil\x0aVM=other\x1b[2J<&""";
        var vm = StartWith("ports: platform-dummy_hcd.0-usbv2-0:1");

        Usb.Gadget("Evil\nVM=other\e[2J<&\"");

        Host.AwaitJournal($"Attached {Shown} on");
        Assert.Equal("3-1", vm.Open());
        Assert.Equal("", Host.Journal("VM=other"));
        string ports = Host.Run("hotplugger ports; hotplugger status");
        Assert.Contains(Shown, ports);
        Assert.DoesNotContain('\e', ports + Host.Journal("-o cat --all"));
    }

    private static int DaemonDescriptors() => Host.Descriptors(Host.DaemonPid);
}
