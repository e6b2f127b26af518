using Hotplugger.Usb;

namespace Hotplugger.Cli;

/// <summary>A physical socket: one port, or the two halves of a USB 3 socket.</summary>
/// <param name="Halves">The USB 2 half first.</param>
/// <param name="Devices">A USB 3 hub is one device on each half.</param>
internal sealed record UsbSocket(IReadOnlyList<UsbPort> Halves, IReadOnlyList<UsbDevice> Devices, IReadOnlyList<UsbSocket> Below)
{
    public IEnumerable<UsbSocket> AndBelow() => Below.SelectMany(socket => socket.AndBelow()).Prepend(this);
}

internal static class SocketTree
{
    public static List<UsbSocket> Read(IUsbTree usb, Topology topology)
    {
        var seen = new HashSet<UsbPort>();
        return On(topology.Buses.OrderBy(bus => (bus.ControllerId, bus.Revision)).Select(bus => new UsbPort(bus.Number)));

        List<UsbSocket> On(IEnumerable<UsbPort> hubs)
        {
            var sockets = new List<UsbSocket>();
            foreach (var port in hubs.Where(hub => hub.Depth < UsbPort.MaxDepth).SelectMany(hub => Enumerable.Range(1, usb.PortCount(hub)).Select(hub.Child)))
            {
                if (!seen.Add(port)) continue;
                UsbPort[] halves = usb.Peer(port) is { } peer && seen.Add(peer) ? [port, peer] : [port];
                sockets.Add(new UsbSocket(halves, [.. halves.Select(half => usb.Read(half).Device).OfType<UsbDevice>()], On(halves)));
            }
            return sockets;
        }
    }
}
