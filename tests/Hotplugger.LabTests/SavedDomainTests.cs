namespace Hotplugger.LabTests;

/// <summary>A saved domain remembers our devices by their numbers on the host.</summary>
public sealed class SavedDomainTests : LabTest
{
    [Fact]
    public void A_domain_is_restored_while_another_has_the_device_that_it_was_saved_with()
    {
        var first = new LibvirtDomain(Host, "first") { IsConfined = false }
            .Define()
            .Start();
        var second = new LibvirtDomain(Host, "second") { IsConfined = false }
            .Define()
            .Start();
        Host.StartDaemon(first.With("ports: 1-1"), second.With("ports: 1-1"));
        Usb.Keyboard("1");
        first.Has("1-1");
        first.Virsh("managedsave");
        second.Has("1-1");

        first.Start();

        first.Has();
        second.Has("1-1");
        Assert.Equal(1, Count(Host.Journal(), "to second"));
    }

    [Fact]
    public void A_restore_does_not_open_a_twin_that_has_taken_the_saved_number()
    {
        var vm = new LibvirtDomain(Host, "win11").Define().Start();
        Host.StartDaemon(vm.With("ports: 1-1"));
        string node = PlugKeyboardAsFirstDevice("1");
        vm.Has("1-1");
        vm.Virsh("save", "/var/tmp/saved");
        Host.Run("systemctl stop hotpluggerd");
        Usb.Unplug("1");
        Assert.Equal(node, PlugKeyboardAsFirstDevice("2"));
        Usb.AwaitDrivers("1-2", "usbhid");

        Host.Run("virsh -q restore /var/tmp/saved; rm /var/tmp/saved");

        Assert.Contains("missing='yes'", vm.Virsh("dumpxml"));
        Assert.Equal("usbhid", Usb.Drivers("1-2"));
    }

    [Fact]
    public void A_domain_that_is_restored_paused_gets_its_devices()
    {
        var vm = new LibvirtDomain(Host, "win11") { IsConfined = false }
            .Define()
            .Start();
        Host.StartDaemon(vm.With("ports: 1-1"));
        vm.Virsh("managedsave", "--paused");
        Usb.Keyboard("1");

        vm.Start().Has("1-1");

        Assert.Equal("paused", vm.Virsh("domstate").Trim());
    }

    /// <summary>A controller that is bound anew numbers its devices from 2. Returns the keyboard's node.</summary>
    private static string PlugKeyboardAsFirstDevice(string socket)
    {
        Host.Run("cd /sys/bus/pci/drivers/xhci_hcd; echo 0000:00:14.0 >unbind; echo 0000:00:14.0 >bind");
        Usb.Keyboard(socket);
        Host.Await("the kernel has the keyboard", () => Usb.Drivers($"1-{socket}") != "");
        return Usb.Node($"1-{socket}");
    }
}
