using Hotplugger.Linux;
using Hotplugger.Usb;
using Hotplugger.Usb.Drivers;
using Hotplugger.Usb.Guards;

namespace Hotplugger.Tests.Usb;

public sealed class UsbHostTests
{
    // Any other answer would count as a failure of the port, and hold up the next device there.
    [Theory]
    [InlineData(false)]
    [InlineData(true)]
    public void A_device_that_has_left_before_its_attach_is_refused_as_unplugged(bool hasSuccessor)
    {
        using var tree = new GeneratedHost().WithXhci(97, 98);
        var sysfs = new Sysfs(tree.Sys);
        using var reserved = new ReservedPorts(sysfs);
        var host = new UsbHost(sysfs, new OpenFiles(TimeProvider.System), reserved, TimeProvider.System);
        tree.Plug("97-1");
        var device = sysfs.Read(Make.Port("97-1")).Device!;

        tree.Unplug("97-1");
        if (hasSuccessor)
        {
            tree.Plug("97-1");
        }

        Assert.Equal(Refusal.BeingUnplugged, host.Take(device, new TakeOptions(HostsRights.All, IsInNoVm: true)));
        Assert.True(host.IsBeingUnplugged(device.Key));
    }
}
