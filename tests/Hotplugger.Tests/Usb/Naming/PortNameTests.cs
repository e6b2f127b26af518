using Hotplugger.Usb.Naming;

namespace Hotplugger.Tests.Usb.Naming;

public sealed class PortNameTests
{
    private const string DevPath = "/devices/pci0000:00/0000:00:14.0/usb3/3-1/3-1.4";

    [Theory]
    [InlineData(DevPath)]
    [InlineData("/sys" + DevPath + "/")]
    [InlineData("DEVPATH=" + DevPath)]
    [InlineData("DEVPATH==\"" + DevPath + "\"")]
    [InlineData("E: DEVPATH=" + DevPath)]
    [InlineData("P: " + DevPath)]
    [InlineData("KERNEL[1234.567890] add      " + DevPath + " (usb)")]
    [InlineData("UDEV  [1234.567890] bind     " + DevPath + "/3-1.4:1.0 (usb)")]
    [InlineData(DevPath + "/3-1.4:1.0/0003:046D:C52B.0001/input/input7/event5")]
    [InlineData(DevPath + "/3-1.4:2.0/net/usb1")]
    [InlineData("/devices/pci0000:00/0000:00:14.0/usb3/3-1/3-1:1.0/3-1-port4")]
    public void A_pasted_DEVPATH_means_its_device(string text) =>
        Assert.Equal(new PortName(DevPath, Make.Port("3-1.4"), GeneratedHost.Xhci), Make.Name(text));

    [Theory]
    [InlineData("3-1.4", "3-1.4")]
    [InlineData(" 3-1.4:1.0 ", "3-1.4")]
    [InlineData("usb3-port1", "3-1")]
    [InlineData("3-1-port4", "3-1.4")]
    [InlineData("/sys/bus/usb/devices/3-10/", "3-10")]
    [InlineData("usb3", "usb3")]
    public void A_kernel_name_is_read(string text, string port) =>
        Assert.Equal(new PortName(port, Make.Port(port)), Make.Name(text));

    [Theory]
    [InlineData("pci-0000:00:14.0-usbv2-0:1.4", "pci-0000:00:14.0", 2, "1.4")]
    [InlineData("platform-xhci-hcd.1-usbv3-0:2:1.0", "platform-xhci-hcd.1", 3, "2")]
    [InlineData("ID_PATH=pci-0000:00:14.0-usb-0:7", "pci-0000:00:14.0", null, "7")]
    public void A_stable_name_is_read(string text, string controller, int? revision, string chain)
    {
        var name = Make.Name(text);
        Assert.Equal(
            (true, controller, revision, chain),
            (name.IsStable, name.Controller, name.Revision, name.Port.Chain)
        );
    }

    [Theory]
    [InlineData("Bus 003 Device 005: ID 046d:c52b", "is a device number")]
    [InlineData("/dev/bus/usb/003/005", "is a device number")]
    [InlineData("3-0", "is not a USB port")]
    [InlineData("3-1.", "is not a USB port")]
    [InlineData("3-256", "is not a USB port")]
    [InlineData("3-1.1.1.1.1.1.1", "is not a USB port")]
    [InlineData("/devices/pci0000:00/0000:00:14.0", "is not a USB port")]
    [InlineData("/devices/pci0000:00/0000:00:14.0/usb3/4-1", "is not a USB port")]
    [InlineData("/devices/pci0000:00/0000:00:14.0/usb3/3_1", "is not a USB port")]
    [InlineData("/devices/pci0000:00/0000:00:14.0/usb3/3-1/3-1.x", "is not a USB port")]
    public void What_is_no_port_is_refused_with_the_way_to_find_one(string text, string cause)
    {
        Assert.Null(PortName.Parse(text, out string problem));
        Assert.Contains(cause, problem);
        Assert.Contains("hotplugger monitor", problem);
    }

    [Fact]
    public void Port_1_does_not_contain_port_10()
    {
        Assert.False(Make.Port("3-1").Contains(Make.Port("3-10")));
        Assert.True(Make.Port("3-1").Contains(Make.Port("3-1.10.2")));
    }
}
