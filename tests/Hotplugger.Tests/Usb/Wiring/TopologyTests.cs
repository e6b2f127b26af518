using Hotplugger.Usb;
using Hotplugger.Usb.Wiring;

namespace Hotplugger.Tests.Usb.Wiring;

public sealed class TopologyTests : IDisposable
{
    private readonly GeneratedHost _host = new();

    private Topology Topology => new(new Sysfs(_host.Sys));

    public void Dispose() => _host.Dispose();

    [Theory]
    [InlineData("/devices/pci0000:00/0000:00:08.1/0000:0b:00.3", 10000, "pci-0000:0b:00.3-usbv3-0:2.1")]
    [InlineData("/devices/pci0000:00/0000:00:1d.0", 12, "pci-0000:00:1d.0-usbv1-0:2.1")]
    [InlineData(
        "/devices/platform/axi/1000120000.pcie/1f00300000.usb/xhci-hcd.1",
        480,
        "platform-xhci-hcd.1-usbv2-0:2.1"
    )]
    [InlineData(
        "/devices/platform/scb/fd500000.pcie/pci0000:00/0000:00:00.0/0000:01:00.0",
        480,
        "platform-fd500000.pcie-pci-0000:01:00.0-usbv2-0:2.1"
    )]
    public void A_stable_name_leads_back_to_its_port(string controller, int speed, string name)
    {
        _host.AddBus(7, speed, 4, controller);
        Assert.Equal(name, Topology.NameOf(Make.Port("7-2.1")));
        Assert.Equal(Make.Port("7-2.1"), Topology.Resolve(Make.Name(name)).Port);
    }

    [Theory]
    [InlineData(
        "/devices/pci0000:00/0000:00:1c.4/0000:04:00.1/bce/bce/bce-vhci",
        "- pci pci - - -",
        "pci-0000:04:00.1",
        "pci-0000:04:00.1-platform-bce-vhci"
    )]
    [InlineData(
        "/devices/pci0000:00/0000:00:11.0/dwc3.0.auto/xhci-hcd.1.auto",
        "- pci platform platform",
        "pci-0000:00:11.0-platform-xhci-hcd.1.auto",
        "pci-0000:00:11.0-platform-xhci-hcd.1.auto"
    )]
    [InlineData(
        "/devices/platform/soc/ci_hdrc.1/udc/host",
        "- platform platform - -",
        "platform-ci_hdrc.1",
        "platform-host"
    )]
    public void A_stable_name_is_udevs_and_that_of_the_first_release_still_works(
        string controller,
        string subsystems,
        string udevsId,
        string firstReleasesId
    )
    {
        _host.AddBus(7, 480, 8, controller);
        string devPath = "/devices";
        foreach (var (part, subsystem) in controller.Split('/').Skip(2).Zip(subsystems.Split(' ')))
        {
            devPath += $"/{part}";
            if (subsystem != "-")
            {
                _host.SetSubsystem(devPath, subsystem);
            }
        }

        Assert.Equal($"{udevsId}-usbv2-0:5", Topology.NameOf(Make.Port("7-5")));
        Assert.Equal(Make.Port("7-5"), Topology.Resolve(Make.Name($"{udevsId}-usbv2-0:5")).Port);
        Assert.Equal(Make.Port("7-5"), Topology.Resolve(Make.Name($"{firstReleasesId}-usbv2-0:5")).Port);
    }

    [Fact]
    public void A_DEVPATH_follows_renumbered_buses_when_one_socket_can_be_meant()
    {
        _host.WithXhci(5, 6);
        Assert.Equal(Make.Port("5-2"), Topology.Resolve(Make.Name($"{GeneratedHost.Xhci}/usb3/3-2")).Port);
    }

    [Fact]
    public void A_DEVPATH_that_could_mean_two_sockets_means_none_and_names_both()
    {
        _host.AddBus(5, 480, 4);
        _host.AddBus(6, 5000, 4);
        _host.Pair("5-2", "6-3");

        var (port, problem) = Topology.Resolve(Make.Name($"{GeneratedHost.Xhci}/usb3/3-2"));

        Assert.Null(port);
        Assert.Contains("pci-0000:00:14.0-usbv2-0:2 or pci-0000:00:14.0-usbv3-0:2", problem);
    }

    [Fact]
    public void A_DEVPATH_does_not_follow_its_bus_number_to_another_controller()
    {
        _host.WithXhci(3, 4, controller: "/devices/pci0000:00/0000:00:0d.0");
        Assert.Equal(
            new Resolution(null, "its controller is not there now"),
            Topology.Resolve(Make.Name($"{GeneratedHost.Xhci}/usb3/3-2"))
        );
    }

    [Theory]
    [InlineData("1-12", null)]
    [InlineData("1-1.4", null)]
    [InlineData("2-1.4", "no hub with that port is plugged in now")]
    [InlineData("1-13", "its controller has no such port")]
    [InlineData("1-2.1", "no hub with that port is plugged in now")]
    [InlineData("9-1", "there is no USB bus 9 now")]
    public void A_port_that_is_not_there_is_explained(string name, string? why)
    {
        _host.WithXhci().Plug("1-1", UsbDevice.HubClass, ports: 4);
        Assert.Equal(why, Topology.WhyMissing(Make.Name(name)));
    }
}
