namespace Hotplugger.LabTests;

/// <summary>A Linux guest judges devices of many shapes and habits.</summary>
[Trait("Lab", "second")]
[Trait("Length", "long")]
public sealed class OddDeviceUseTests : LabTest
{
    private const string MadeUpPorts = $"ports: [{MadeUpDevice.AllPorts}]";

    public OddDeviceUseTests() => Host.PrepareMadeUpDevices();

    [Fact]
    public void Keys_arrive_from_a_forgetful_device_in_a_domain_that_has_the_remedy()
    {
        var guest = LinuxGuest.StartInLibvirt(Host, "linux", LibvirtDomain.ByAddress);
        Host.StartDaemon(guest.Vm.With($"{MadeUpPorts}, reserve: running"));

        var keyboard = Usb.MadeUp(1, Shapes.Keyboard, Habit.ForgetsItsConfiguration);

        guest.AwaitKey(keyboard);
        Assert.DoesNotContain("Cannot attach", Host.Journal());
    }

    [Fact]
    public void A_modem_with_a_high_interface_is_refused_unless_another_configuration_works()
    {
        var guest = LinuxGuest.StartInQemu(Host, "linux", user: "root");
        var hopeless = Usb.MadeUp(1, Shapes.HighModem);
        Host.Await("the kernel has it", () => Usb.Drivers(hopeless.Name) != "");
        Host.Run("udevadm settle");
        guest.Vm.Monitor("device_add usb-host,id=own,hostbus=3,hostport=1");
        guest.Run("until dmesg | grep -q \"can't set config #1\"; do sleep 1; done");
        guest.Vm.Monitor("device_del own");

        Host.StartDaemon(guest.Vm.With(MadeUpPorts));
        var usable = Usb.MadeUp(2, Shapes.TwoFacedModem);

        Host.AwaitState(usable.Name, "attached");
        Assert.Matches("configuration 1.*interface 19.*configuration 2", Host.StatusOf(usable.Name).Reason);
        guest.AwaitConfigured(Shapes.TwoFacedModem.Name, configuration: 2);
        Assert.Equal("unsupported", Host.StatusOf(hopeless.Name).State);
        Assert.Contains("interface 19", Host.StatusOf(hopeless.Name).Reason);
        guest.Vm.Has(usable.Name);
        Assert.Equal(1, Count(Host.Journal(), "Attached"));
    }

    [Fact]
    public void A_UAS_disk_works_on_a_USB_3_port()
    {
        var guest = LinuxGuest.StartInQemu(Host, "linux");
        Host.StartDaemon(guest.Vm.With("ports: 1-1"));

        Usb.UasDisk("1", "backup");

        guest.AwaitStick("backup");
        Assert.Equal(1, guest.Vm.Attaches);
    }

    [Fact]
    public void Each_shape_is_configured_by_the_guest_and_returns_to_the_hosts_drivers()
    {
        const int GuestPorts = 4;
        var guest = LinuxGuest.StartInQemu(Host, "linux");
        Host.StartDaemon(guest.Vm.With("ports: []"));
        foreach (var shapes in Shapes.Ordinary.Chunk(GuestPorts))
        {
            var devices = shapes.Select((shape, index) => Usb.MadeUp(index + 1, shape)).ToList();
            devices.ForEach(device => Host.AwaitState(device.Name, "host"));
            Host.Run("udevadm settle");
            var drivers = devices.ToDictionary(device => device.Name, device => Usb.Drivers(device.Name));

            Host.Reload(guest.Vm.With(MadeUpPorts));
            Array.ForEach(shapes, shape => guest.AwaitConfigured(shape.Name));
            guest.Vm.Has([.. drivers.Keys]);

            Host.Reload(guest.Vm.With("ports: []"));
            guest.Vm.Has();
            devices.ForEach(device => Usb.AwaitDrivers(device.Name, drivers[device.Name]));
            Usb.UnplugAll();
        }
        Assert.Equal(Shapes.Ordinary.Count, Count(Host.Journal(), "Attached"));
    }
}
