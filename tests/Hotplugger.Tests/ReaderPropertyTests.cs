using System.Text;
using Hotplugger.Config;
using Hotplugger.Usb;
using Hotplugger.Vms;
using Hotplugger.Vms.Qmp;

namespace Hotplugger.Tests;

/// <summary>Any bytes give a value or a clear error.</summary>
public sealed class ReaderPropertyTests
{
    [Fact]
    public void Uevents() => Mutations.Check(30_000, input =>
    {
        if (Uevent.Parse(input) is { } uevent) Assert.Equal(uevent.Port, UsbPort.Parse(uevent.Port.ToString()));
    },
    SandboxedProcess.Uevent("bind", "/devices/x/usb1/1-2/1-2.3", "SUBSYSTEM=usb\0DEVTYPE=usb_device"),
    SandboxedProcess.Uevent("add", "/devices/x/usb1/1-2/1-2:1.0", "SUBSYSTEM=usb\0DEVTYPE=usb_interface"));

    [Fact]
    public void Device_descriptors() => Mutations.Check(10_000, input => Assert.DoesNotContain((byte)0, Descriptors.Classes(input)),
        [[18, 1, .. new byte[16], 9, 2, 18, 0, 1, 1, 0, 0, 0, 9, 4, 0, 0, 0, 8, 0, 0, 0]]);

    [Fact]
    public void QMP_streams() => Mutations.Check(10_000, input =>
    {
        var failure = Record.Exception(() => new QmpFramer().Feed(input, message => Assert.Equal(new QmpReply(message).Error is null, message.Member("return").Exists())));
        Assert.True(failure is null or GarbageException, $"{failure}");
    },
    """{"return": {"a": [1, "\"}"]}, "id": 1}{"error": {"class": "X", "desc": "\u00e9"}}""");

    [Fact]
    public void Port_names() => Mutations.Check(30_000, input =>
    {
        if (PortName.Parse(Encoding.UTF8.GetString(input), out string problem) is { } name) Assert.Equal(name, Make.Name(name.Text));
        else Assert.Equal(PlainText.Of(problem), problem);
    },
    "pci-0000:00:14.0-usbv2-0:1.4", "KERNEL[1.2] add /devices/pci0000:00/usb3/3-1/3-1:1.0/3-1-port2 (usb)", "usb3-port1", "3-1.4:1.0");

    [Fact]
    public void Configs() => Mutations.Check(20_000, input =>
    {
        var result = ConfigReader.Parse(ConfigText.Decode(input, new Problems())?.Text ?? "", "/etc");
        Assert.Equal(result.Config is null, result.Problems.Count > 0);
        Assert.All(result.Problems, problem => Assert.True(problem.Place is { Line: > 0, Column: > 0 }));
    },
    "x-a: &a {delay: 0.5}\nvirtual_machines:\n  w:\n    <<: *a\n    socket: \"/q\\x41\"\n    ports:\n      - 3-1 # c\n    hubs: [x.0]\n    exclude: {id: '0x46d:[a-c]*', class: hid, attr: {a: b}}\n    reserve: >\n      always\n");
}
