using Hotplugger.Usb;
using Hotplugger.Usb.Wiring;

namespace Hotplugger.Tests.Usb.Wiring;

public sealed class MissingControllerTests
{
    [Fact]
    public void After_a_new_PCIe_card_the_hosts_controllers_are_listed_and_the_likely_one_is_suggested()
    {
        using var host = new GeneratedHost()
            .WithXhci(1, 2, controller: "/devices/pci0000:00/0000:00:08.1/0000:0c:00.3")
            .WithXhci(3, 4, controller: "/devices/pci0000:00/0000:00:01.2/0000:07:00.3")
            .WithXhci(5, 6, controller: "/devices/pci0000:00/0000:00:01.2/0000:0b:00.1");

        string? why = new Topology(new Sysfs(host.Sys)).WhyMissing(Make.Name("pci-0000:0b:00.3-usbv2-0:1"));

        Assert.Contains("this host has pci-0000:0c:00.3, pci-0000:07:00.3, pci-0000:0b:00.1", why);
        Assert.EndsWith("it is probably pci-0000:0c:00.3 now", why);
    }
}
