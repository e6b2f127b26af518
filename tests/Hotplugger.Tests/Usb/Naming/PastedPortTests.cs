using Hotplugger.Config.Parsing;
using Hotplugger.Usb;
using Hotplugger.Usb.Naming;
using Hotplugger.Usb.Wiring;

namespace Hotplugger.Tests.Usb.Naming;

/// <summary>Ports as people paste them from other tools.</summary>
public sealed class PastedPortTests : IDisposable
{
    private readonly GeneratedHost _host = new();

    public PastedPortTests()
    {
        _host.WithXhci(ports: 14);
        _host.AddBus(3, 480, 2, "/devices/platform/soc/1c14000.usb");
        _host.AddBus(4, 480, 8, "/devices/pci0000:00/0000:00:08.1/0000:06:00.3");
        _host.AddBus(5, 480, 4, "/devices/pci0000:00/0000:00:08.2/0000:2d:00.3");
        _host.AddBus(6, 480, 1, "/devices/platform/soc/3f980000.usb");
    }

    public void Dispose() => _host.Dispose();

    [Theory]
    [InlineData("DEVPATH==\"/devices/pci0000:00/0000:00: 14.0/usb1/1-4\"")]
    [InlineData("DEVPATH==\"/devices/pci0000:00/\uFFFD/usb1\"")]
    [InlineData("DEVPATH==\"/devices/pci0000:00/*/usb1/1-4\"")]
    public void A_path_that_names_no_port_by_itself_names_none_in_a_udev_rule(string line) =>
        Assert.Null(PortName.Parse(line, out _));

    [Theory]
    [InlineData("/dev/serial/by-path/pci-0000:00:14.0-usbv2-0:6.2:1.0-port0", "1-6.2")]
    [InlineData("/dev/disk/by-path/pci-0000:00:14.0-usb-0:1:1.0-scsi-0:0:0:0", "1-1")]
    [InlineData("pci-0000:00:14.0-usbv3-0:1:1.0-scsi-0:0:0:0-part2", "2-1")]
    [InlineData("pci-0000:00:14.0-usb-0:9:1.1-event-kbd", "1-9")]
    [InlineData("platform-1c14000.usb-usb-0:1.2:1.0-port0", "3-1.2")]
    [InlineData("pci-0000_06_00_3-usb-0_6_3", "4-6.3")]
    [InlineData("ID_PATH_TAG=pci-0000_06_00_3-usb-0_6_3_1_0", "4-6.3")]
    [InlineData("usb0: host=1-1.3", "1-1.3")]
    [InlineData("host=1-10,usb3=1", "1-10")]
    [InlineData("-device usb-host,hostbus=1,hostport=3.1", "1-3.1")]
    [InlineData("-device usb-host,port=2,hostport=3.1,bus=xhci.0,hostbus=1", "1-3.1")]
    [InlineData("Bus 1, Addr 17, Port 1.3, Speed 12 Mb/s", "1-1.3")]
    [InlineData("KERNELS==\"1-1.3.1\"", "1-1.3.1")]
    [InlineData("ACTION==\"add\", DEVPATH==\"/devices/pci0000:00/0000:00:14.0/usb1/1-4\", RUN+=\"/opt/plug\"", "1-4")]
    [InlineData("usb 1-14: reset full-speed USB device number 5 using xhci_hcd", "1-14")]
    [InlineData("../../../devices/platform/soc/3f980000.usb/usb6/6-1/6-1.3/6-1.3:1.0/ttyUSB0", "6-1.3")]
    [InlineData("usb-0000:2d:00.3-3.1.4/input4", "5-3.1.4")]
    public void A_line_means_its_port_in_a_verb_and_unquoted_in_the_config(string line, string port)
    {
        var topology = new Topology(new Sysfs(_host.Sys));
        var entry = Assert.Single(Make.Parsed(ConfigWith(line)).Vms[0].Ports);

        Assert.Equal(new Resolution(Make.Port(port)), topology.Resolve(Make.Name(line)));
        Assert.Equal(Make.Name(line), entry.Name);
    }

    [Theory]
    [InlineData("046d:c52b", "write 'devices: [{id: \"046d:c52b\"}]'")]
    [InlineData("usb0: host=0451:16c8", "write 'devices: [{id: \"0451:16c8\"}]'")]
    [InlineData("vendorid=0x5ac,productid=0x12a8", "write 'devices: [{id: \"05ac:12a8\"}]'")]
    [InlineData("Bus 001 Device 004: ID 046d:c52b Logitech, Inc.", "write 'devices: [{id: \"046d:c52b\"}]'")]
    [InlineData("/dev/ttyUSB0", "is a device, not a port")]
    [InlineData("/dev/serial/by-id/usb-FTDI_FT232R_A1-if00-port0", "is a device, not a port")]
    [InlineData("<address type='usb' bus='0' port='4'/>", "is a port of the guest")]
    [InlineData("-device usb-host,hostport=3.1", "names no bus")]
    [InlineData("\"|__ Port 2: Dev 3, If 0, Class=Hub, Driver=hub/4p, 480M\"", "one line of 'lsusb -t'")]
    public void A_line_with_no_host_port_is_refused_with_the_cause(string line, string cause)
    {
        var problem = Assert.Single(ConfigReader.Parse(ConfigWith(line), "/").Problems);

        Assert.Equal(5, problem.Place?.Line);
        Assert.Contains(cause, problem.Message);
    }

    private static string ConfigWith(string entry) =>
        $"virtual_machines:\n  a:\n    socket: /a\n    ports:\n      - {entry}\n";
}
