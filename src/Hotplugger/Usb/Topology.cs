namespace Hotplugger.Usb;

/// <summary>The port that a name means now, or why there is none.</summary>
internal readonly record struct Resolution(UsbPort? Port, string? Problem = null);

/// <summary>The host's controllers at one moment: turns names into ports, and ports into names and sockets.</summary>
internal sealed class Topology
{
    private readonly Dictionary<int, UsbBus> _byNumber;
    private readonly ILookup<string, UsbBus> _byPath, _byId;

    public Topology(IUsbTree tree)
    {
        Tree = tree;
        Buses = tree.Buses();
        _byNumber = Buses.ToDictionary(bus => bus.Number);
        _byPath = Buses.ToLookup(bus => bus.Controller);
        _byId = Buses.ToLookup(bus => bus.ControllerId, StringComparer.OrdinalIgnoreCase);
    }

    public IUsbTree Tree { get; }

    public IReadOnlyList<UsbBus> Buses { get; }

    public UsbBus? BusOf(UsbPort port) => _byNumber.GetValueOrDefault(port.Bus);

    /// <summary>The stable name, or the kernel's if the controller is gone.</summary>
    public string NameOf(UsbPort port) => BusOf(port)?.StableName(port) ?? port.ToString();

    /// <summary>One name for both halves of a socket: that of the USB 2 half.</summary>
    public string SocketName(UsbPort port) => NameOf(BusOf(port)?.Revision > 2 ? OtherHalf(port) ?? port : port);

    /// <summary>The ports of the hub there, if there is one.</summary>
    public IEnumerable<UsbPort> PortsOf(UsbPort hub) => hub.Depth == UsbPort.MaxDepth ? [] : Enumerable.Range(1, Tree.PortCount(hub)).Select(hub.Child);

    public UsbPort? OtherHalf(UsbPort port)
    {
        if (port.IsRoot) return null;
        if (Tree.Peer(port) is { } linked) return linked;
        // A hub's ports are linked only while both of its halves are up. The kernel pairs equal numbers.
        return OtherHalf(port.Parent) is { Depth: < UsbPort.MaxDepth } hub && Tree.Peer(hub.Child(port.Number)) is null ? hub.Child(port.Number) : null;
    }

    /// <summary>Every port whose naming covers this one, strongest first: the deeper, and at one depth its own half.</summary>
    public IEnumerable<UsbPort> Covering(UsbPort port)
    {
        foreach (var above in port.Lineage())
        {
            yield return above;
            if ((above.IsRoot ? OtherHalf(port.Ancestor(1))?.Ancestor(0) : OtherHalf(above)) is { } other) yield return other;
        }
    }

    public Resolution Resolve(PortName name)
    {
        if (name.Controller is null)
            return BusOf(name.Port) is null ? new(null, $"there is no USB bus {name.Port.Bus} now") : new(name.Port);

        var buses = (name.IsStable ? _byId : _byPath)[name.Controller].Where(bus => (name.Revision ?? bus.Revision) == bus.Revision).ToList();
        if (buses.Count == 0) return new(null, "its controller is not there now");
        if (buses.Any(bus => bus.Number == name.Port.Bus)) return new(name.Port);

        UsbPort[] candidates = [.. buses.Select(bus => name.Port with { Bus = bus.Number }).Where(port => Exists(port.Ancestor(1)))];
        return candidates switch
        {
            [] => new(null, "its controller has no such port"),
            [var only] => new(only),
            [var first, var second] when OtherHalf(first) == second => new(first),
            _ => new(null, $"{(name.IsStable ? "it names no USB revision" : "its controller has other bus numbers now")}, so it could mean "
                + $"{string.Join(" or ", candidates.Select(NameOf))}; write the one that you mean"),
        };
    }

    /// <summary>Why nothing can be plugged into the named port now, or null if something can.</summary>
    public string? WhyMissing(PortName name)
    {
        var resolution = Resolve(name);
        if (resolution.Port is not { } port) return resolution.Problem;
        if (Exists(port) || (OtherHalf(port) is { } other && Exists(other))) return null;
        return port.Depth == 1 ? "its controller has no such port" : "no hub with that port is plugged in now";
    }

    private bool Exists(UsbPort port) => port.IsRoot || port.Number <= Tree.PortCount(port.Parent);
}
