using System.Text.Json.Nodes;
using Hotplugger.Config;
using Hotplugger.Pipeline;
using Hotplugger.Usb;

namespace Hotplugger.Control;

/// <summary>The host's physical sockets: each one port, or the two halves of a USB 3 socket.</summary>
/// <param name="statuses">Empty if the daemon is not running.</param>
internal sealed class SocketTree(Topology topology, Claims claims, IReadOnlyDictionary<DeviceKey, DeviceStatus?> statuses)
{
    private readonly HashSet<UsbPort> _seen = [];

    public JsonObject ToJson() => new() { ["sockets"] = On(topology.Buses.OrderBy(bus => (bus.ControllerId, bus.Revision)).Select(bus => new UsbPort(bus.Number))) };

    private JsonArray On(IEnumerable<UsbPort> hubs) => hubs
        .SelectMany(topology.PortsOf)
        .Where(_seen.Add)
        .ToJson(port => Socket(topology.Tree.Peer(port) is { } peer && _seen.Add(peer) ? [port, peer] : [port]));

    private JsonObject Socket(UsbPort[] halves)
    {
        // A USB 3 hub is one device on each half.
        var devices = halves.Select(half => topology.Tree.Read(half).Device).OfType<UsbDevice>().ToList();
        var device = devices.Find(one => !one.IsHub);
        var status = device is null ? null : statuses.GetValueOrDefault(device.Key);
        var vms = (device is null ? claims.OfEmpty(halves[0]) : claims.Of(device)).Vms;
        return new()
        {
            ["name"] = topology.NameOf(halves[0]),
            ["halves"] = halves.ToJson(half => new JsonObject { ["name"] = topology.NameOf(half), ["kernel"] = half.ToString(), ["devpath"] = topology.BusOf(half)?.DevPath(half) }),
            ["owner"] = status is not null ? status.Vm : vms.Count > 0 ? string.Join(',', vms.Select(vm => vm.Name)) : null,
            ["state"] = status?.State.Word(),
            ["devices"] = devices.ToJson(one => DeviceJson.Of(one, topology.NameOf(one.Port))),
            ["sockets"] = On(halves),
        };
    }
}
