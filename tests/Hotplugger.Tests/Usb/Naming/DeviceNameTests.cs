using Hotplugger.Usb;
using Hotplugger.Usb.Naming;

namespace Hotplugger.Tests.Usb.Naming;

public sealed class DeviceNameTests : IDisposable
{
    private readonly GeneratedHost _host = new GeneratedHost().WithXhci();

    public void Dispose() => _host.Dispose();

    [Theory]
    [InlineData("abcd:0002", "Maker", "Pad")]
    [InlineData("abcd:0003", "Maker", null)]
    [InlineData("abcf:0002", null, null)]
    public void Both_lists_give_vendor_and_model(string id, string? vendor, string? model)
    {
        string[] idList = ["abcd  Maker", "\t0001  Pen", "# remark", "\t0002  Pad", "abce  Other", "\t0003  Cup"];
        string[] database =
        [
            "usb:vABCD*",
            " ID_VENDOR_FROM_DATABASE=Maker",
            "usb:vABCDp0002*",
            " ID_MODEL_FROM_DATABASE=Pad",
            "usb:vABCEp0003*",
            " ID_MODEL_FROM_DATABASE=Cup",
        ];
        Assert.Equal(new DeviceNames.Listing(vendor, model), DeviceNames.InIdList(idList, id));
        Assert.Equal(new DeviceNames.Listing(vendor, model), DeviceNames.InHardwareDatabase(database, id));
    }

    [Fact]
    public void A_nameless_device_is_named_by_udev_or_else_by_its_class()
    {
        _host.Plug("1-1", usbClass: 0xe0, id: "fffd:0001", product: "");
        _host.Plug("1-2", usbClass: 0x08, id: "fffd:0002", product: "");
        Directory.CreateDirectory($"{_host.Root}/run/udev/data");
        _host.Write("run/udev/data/c189:1", "E:ID_VENDOR_FROM_DATABASE=Maker\nE:ID_MODEL_FROM_DATABASE=Radio 9\n");

        using var ports = new SandboxedProcess(_host, $"{AppContext.BaseDirectory}/hotplugger", "hotplugger", "ports");

        Assert.Equal(0, ports.AwaitExit());
        Assert.Matches(@"1-1\+2-1 +host +Maker Radio 9\n.*1-2\+2-2 +host +USB storage device fffd:0002\n", ports.Data);
    }

    [Fact]
    public void A_fixed_device_is_built_in_unless_it_is_part_of_a_dock()
    {
        _host.Plug("1-1");
        _host.SetOfPort("1-1", "connect_type", "hardwired");
        _host.Plug("1-2", UsbDevice.HubClass, ports: 2);
        _host.Plug("1-2.1");
        _host.Set("1-2.1", "removable", "fixed");
        _host.Plug("1-3");
        _host.Set("1-3", "removable", "fixed");
        var sysfs = new Sysfs(_host.Sys);

        var builtIn = sysfs.Occupied().Where(port => sysfs.Read(port).Device?.IsBuiltIn == true);

        Assert.Equal("1-1 1-3", string.Join(' ', builtIn));
    }
}
