using Hotplugger.Pipeline;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Pipeline.Ports;
using Hotplugger.Usb;
using Hotplugger.Usb.Wiring;

namespace Hotplugger.Control.Methods;

/// <param name="Status">Null if the daemon is not running.</param>
internal sealed record PluggedDevice(NamedDevice Named, DeviceStatus? Status);

/// <summary>The host's physical sockets: each one port, or the two halves of a USB 3 socket.</summary>
internal sealed class SocketTree(
    Topology topology,
    Matcher matcher,
    IReadOnlyDictionary<UsbPort, PluggedDevice> devices
)
{
    private readonly HashSet<UsbPort> _seen = [];

    public SocketsReply List()
    {
        var buses = topology.Buses.OrderBy(bus => bus.ControllerId, StringComparer.Ordinal).ThenBy(bus => bus.Revision);
        return new SocketsReply(SocketsOn(buses.Select(bus => new UsbPort(bus.Number))));
    }

    private List<SocketInfo> SocketsOn(IEnumerable<UsbPort> hubs)
    {
        var sockets = new List<SocketInfo>();
        foreach (var port in hubs.SelectMany(topology.PortsOf))
        {
            if (!_seen.Add(port))
            {
                continue;
            }

            List<UsbPort> halves = [port];
            if (topology.OtherHalf(port) is { } other && topology.Exists(other) && _seen.Add(other))
            {
                halves.Add(other);
            }

            sockets.Add(Describe(halves));
        }

        return sockets;
    }

    private SocketInfo Describe(List<UsbPort> halves)
    {
        // A USB 3 hub is one device on each half.
        List<PluggedDevice> plugged = [.. halves.Select(devices.GetValueOrDefault).OfType<PluggedDevice>()];
        var device = plugged.Find(one => !one.Named.Usb.IsHub);
        return new SocketInfo(
            topology.NameOf(halves[0]),
            [
                .. halves.Select(half => new HalfInfo(
                    topology.NameOf(half),
                    half.ToString(),
                    topology.BusOf(half)?.DevPath(half)
                )),
            ],
            OwnerOf(halves[0], device),
            device?.Status?.State,
            [.. plugged.Select(one => DeviceInfo.Of(one.Named))],
            SocketsOn(halves),
            topology.IsUndecided(halves[0])
        );
    }

    private string? OwnerOf(UsbPort port, PluggedDevice? device)
    {
        if (device?.Status is { } status)
        {
            return status.Vm;
        }

        var ownership = device is null ? matcher.OwnerOfEmpty(port) : matcher.OwnerOf(device.Named.Usb);
        return ownership.Vms.Count > 0 ? string.Join(',', ownership.Vms.Select(vm => vm.Name)) : null;
    }
}
