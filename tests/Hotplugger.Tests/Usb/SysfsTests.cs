using Hotplugger.Usb;

namespace Hotplugger.Tests.Usb;

public sealed class SysfsTests
{
    [Theory]
    [InlineData("1-1")]
    [InlineData("3-1")]
    public void A_device_in_the_midst_of_a_reset_is_the_same_device(string name)
    {
        using var host = new GeneratedHost().WithXhci(1, 2).WithXhci(3, 4, controller: "/devices/platform/second");
        var sysfs = new Sysfs(host.Sys);
        var port = Make.Port(name);
        host.Plug(name);
        var key = sysfs.Read(port).Device!.Key;

        host.Set(name, "devnum", "0");

        Assert.Equal(2, key.Number);
        Assert.True(sysfs.IsPresent(key));
        Assert.Equal(key, sysfs.KeyAt(port));
        Assert.Equal(key, sysfs.Read(port).Device?.Key);
    }
}
