using Hotplugger.Config;
using Hotplugger.Control.Methods;
using Hotplugger.Pipeline;
using Hotplugger.Pipeline.Coordination;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Pipeline.Ports;
using Hotplugger.Usb;
using Hotplugger.Usb.Drivers;

namespace Hotplugger.Tests.Control;

public sealed class PowerCycleTests
{
    [Theory]
    [InlineData(true, "1-1.2")]
    [InlineData(false, "")]
    public void A_hub_that_switches_its_ports_together_reaches_its_other_devices(bool isGanged, string reached)
    {
        using var host = new GeneratedHost().WithXhci();
        host.Plug("1-1", UsbDevice.HubClass, ports: 4);
        Array.ForEach(["1-1.1", "1-1.2", "1-2"], port => host.Plug(port));
        var snapshot = new HostSnapshot(new Sysfs(host.Sys), Configuration.Empty);
        var view = new LedgerView(
            Configuration.Empty,
            snapshot.Topology,
            snapshot.Matcher,
            [],
            [.. snapshot.Devices.Select(Seen)],
            [],
            null,
            []
        );

        var others = PowerCycle.Bystanders(
            view,
            new() { [Make.Port("1-1.1")] = isGanged ? PowerSwitching.Together : PowerSwitching.EachPort }
        );

        Assert.Equal(reached, string.Join(' ', others.Select(device => device.Port)));
    }

    private static SeenDevice Seen(NamedDevice device) =>
        new(device, new DeviceStatus(ReportedState.Host, null, null), Ownership.None, Custody.Host, 0, null);
}
