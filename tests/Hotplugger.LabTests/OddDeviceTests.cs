using System.Text.Json.Nodes;

namespace Hotplugger.LabTests;

/// <summary>Devices with habits, where no guest is needed to judge.</summary>
[Trait("Lab", "second")]
public sealed class OddDeviceTests : LabTest
{
    private const string MadeUpPorts = $"ports: [{MadeUpDevice.AllPorts}]";

    [Fact]
    public void A_pad_that_leaves_with_its_host_driver_stays_in_the_VM_also_on_an_open_port_and_returns_when_that_stops()
    {
        Host.PrepareMadeUpDevices();
        var vm = StartWith($"{MadeUpPorts}, reserve: never");

        var pad = Usb.MadeUp(1, Shapes.Keyboard, Habit.LeavesWithItsDriver);

        Host.AwaitJournal("host drivers are kept off that port");
        Host.Await("it has come to rest", () => StaysPlugged(pad));
        vm.Has(pad.Name);
        Assert.InRange(pad.Plugs, 3, 6);
        Assert.Equal(("attached", null), Host.StatusOf(pad.Name));

        vm.Kill();
        Usb.AwaitDrivers(pad.Name, "usbhid");
        int plugs = pad.Plugs;
        vm.Start();
        Host.Await("it has come to rest", () => pad.Plugs > plugs && StaysPlugged(pad));
        vm.Has(pad.Name);
        Assert.Equal(plugs + 1, pad.Plugs);
    }

    [Fact]
    public void A_device_that_keeps_reconnecting_is_passed_each_time_and_the_status_says_how_often()
    {
        Host.PrepareMadeUpDevices();
        var vm = StartWith($"{MadeUpPorts}, reserve: running");
        var camera = Usb.MadeUp(1, Shapes.Camera);

        for (int attaches = 1; attaches <= 3; attaches++)
        {
            Host.Await("the attach", attaches, () => vm.Attaches);
            camera.Reconnect();
        }

        Host.Await("the last attach", 4, () => vm.Attaches);
        Host.AwaitState(camera.Name, "attached");
        Assert.Matches("reconnected 3 times in the last 10 minutes.*cable", Host.Run("hotplugger status"));
        Assert.Equal(3, (int?)JsonNode.Parse(Host.Run("hotplugger status --json"))?["devices"]?[0]?["reconnects"]);
    }

    [Fact]
    [Trait("Length", "long")]
    public void A_forgetful_device_is_refused_where_QEMU_cannot_open_it_and_each_remedy_gets_it_there()
    {
        Host.PrepareMadeUpDevices();
        var radio = Usb.MadeUp(1, Shapes.Keyboard, Habit.ForgetsItsConfiguration);
        Usb.AwaitDrivers(radio.Name, "usbhid");
        var vm = new QemuVm(Host, "windows") { Socket = "/tmp/windows.qmp" }.Start();
        var boxed = new QemuVm(Host, "boxed").StartInContainer();

        Host.StartDaemon(vm.With(MadeUpPorts));
        IsRefused(radio, "set 'user' to the account that runs QEMU");
        Host.Reload(boxed.With(MadeUpPorts));
        IsRefused(radio, "run QEMU outside its container");
        Assert.Equal((0, 0), (vm.Attaches, boxed.Attaches));

        Host.Reload(vm.With($"{MadeUpPorts}, user: alice"));
        Host.AwaitState(radio.Name, "attached");
        Host.Await("QEMU's claim", radio.Name, vm.Claimed);
        Assert.DoesNotContain("alice", Host.Run($"getfacl -p {Usb.Node(radio.Name)}"));
    }

    [Fact]
    public void A_forgetful_device_is_refused_by_a_domain_that_passes_nodes_with_the_lines_to_add()
    {
        Host.PrepareMadeUpDevices();
        var vm = new LibvirtDomain(Host, "win11") { IsConfined = false }
            .Define()
            .Start();
        Host.StartDaemon(vm.With(MadeUpPorts));

        var radio = Usb.MadeUp(1, Shapes.Keyboard, Habit.ForgetsItsConfiguration);

        IsRefused(radio, LibvirtDomain.ByAddress);
        vm.Has();
    }

    [Fact]
    public void A_modem_with_a_high_interface_is_refused_or_remarked_on()
    {
        Host.PrepareMadeUpDevices();
        var vm = StartWith(MadeUpPorts);

        var hopeless = Usb.MadeUp(1, Shapes.HighModem);
        var usable = Usb.MadeUp(2, Shapes.TwoFacedModem);

        Host.AwaitState(hopeless.Name, "unsupported");
        Host.AwaitState(usable.Name, "attached");
        Assert.Contains("interface 19", Host.StatusOf(hopeless.Name).Reason);
        Assert.EndsWith("choose configuration 2", Host.StatusOf(usable.Name).Reason);
        vm.Has(usable.Name);
    }

    [Fact]
    public void A_UAS_disk_and_a_USB_3_camera_wait_for_a_USB_3_port()
    {
        Host.PrepareMadeUpDevices();
        var vm = StartWith("ports: [1-1, usb4]", new QemuVm(Host, "windows") { Hardware = "-device usb-ehci" });

        Usb.UasDisk("1");
        var camera = Usb.MadeUp(1, Shapes.FastCamera);

        foreach (string device in new[] { "2-1", camera.Name })
        {
            Host.AwaitState(device, "no-room");
            Assert.Matches("works only on a USB 3 port.*-device qemu-xhci", Host.StatusOf(device).Reason);
        }
        Usb.AwaitDrivers("2-1", "uas");
        Assert.Equal(0, vm.Attaches);

        vm.Monitor("device_add qemu-xhci");
        vm.Has("2-1", camera.Name);
    }

    [Fact]
    public void The_kernels_memory_limit_is_raised_for_a_device_that_needs_it_and_never_lowered()
    {
        const string Limit = "/sys/module/usbcore/parameters/usbfs_memory_mb";
        Host.Run($"echo 16 >{Limit}");
        var vm = StartWith("ports: [1-1, 1-2]");
        Usb.Keyboard("1");
        vm.Has("1-1");
        Assert.Equal("16", Host.Run($"cat {Limit}"));

        Usb.Stick("2");
        vm.Has("1-1", "2-2");
        Assert.Equal("256", Host.Run($"cat {Limit}"));
        Assert.DoesNotContain("usbfs_memory_mb", Host.Doctor());

        // 0 is no limit at all.
        foreach (string higher in new[] { "1000", "0" })
        {
            Assert.Equal(higher, Host.Run($"echo {higher} >{Limit}; hotplugger replug 1-2 &>/dev/null; cat {Limit}"));
        }

        Host.Run($"echo 16 >{Limit}");
        Assert.Contains("usbfs_memory_mb is too low", Host.Doctor());
    }

    [Fact]
    public void A_camera_with_bursts_is_refused_and_goes_at_USB_2_as_the_reason_says()
    {
        Host.PrepareMadeUpDevices();
        var vm = StartWith(MadeUpPorts);

        var fast = Usb.MadeUp(1, Shapes.BurstingCamera);
        var slow = Usb.MadeUp(2, Shapes.BurstingCamera with { Speed = Speed.High });

        Host.AwaitState(fast.Name, "unsupported");
        Assert.Contains("USB 2 cable", Host.StatusOf(fast.Name).Reason);
        vm.Has(slow.Name);
    }

    [Fact]
    public void A_UAS_disk_is_refused_on_a_controller_with_no_streams_and_goes_on_one_that_has_them()
    {
        var vm = StartWith("ports: [1-1, usb4], reserve: running");

        Usb.UasDiskWithoutStreams();
        Usb.UasDisk("1");

        Host.AwaitState("4-1", "unsupported");
        Assert.Contains("a socket of another controller", Host.StatusOf("4-1").Reason);
        vm.Has("2-1");
        Assert.Equal(1, vm.Attaches);
    }

    [Fact]
    public void Quirks_set_the_reset_and_the_delay_of_the_devices_that_they_match_alone()
    {
        var vm = StartWith(
            "ports: [1-1, 1-2], delay: 3600, quirks: [{class: hid, guest_reset: off}, {id: '*:*', delay: 0}]"
        );

        Usb.Keyboard("1");
        Usb.Stick("2");
        Usb.Mouse("3");

        vm.Has("1-1", "2-2");
        StaysWithHost("1-3", "usbhid");
        var ids = vm.Usb().Select(device => device.Id).Order(StringComparer.Ordinal);
        Assert.Equal(["false", "true"], ids.Select(id => vm.Monitor($"qom-get {id} guest-reset")));
    }

    private static void IsRefused(MadeUpDevice device, string remedy)
    {
        Host.Await($"the reason says \"{remedy}\"", () => Host.StatusOf(device.Name).Reason?.Contains(remedy) == true);
        Assert.Equal("unsupported", Host.StatusOf(device.Name).State);
        Usb.AwaitDrivers(device.Name, "usbhid");
    }

    private static bool StaysPlugged(MadeUpDevice device)
    {
        int plugs = device.Plugs;
        Thread.Sleep(TimeSpan.FromSeconds(3));
        return device.Plugs == plugs && Host.StatusOf(device.Name).State == "attached";
    }
}
