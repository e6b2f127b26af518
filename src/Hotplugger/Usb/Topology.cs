namespace Hotplugger.Usb;

/// <summary>The port that a name means now, or why there is none.</summary>
internal readonly record struct Resolution(UsbPort? Port, string? Problem = null);

/// <summary>The host's controllers and hubs at one moment: turns names into ports, and ports into names and sockets.</summary>
internal sealed class Topology
{
    private readonly Dictionary<int, UsbBus> _byNumber;
    private readonly ILookup<string, UsbBus> _byPath;
    private readonly ILookup<string, UsbBus> _byId;
    private readonly Dictionary<UsbPort, int> _portCounts = [];
    private readonly Dictionary<UsbPort, UsbPort> _peers = [];

    public Topology(IUsbTree tree)
        : this(tree.Buses())
    {
        foreach (var hub in Buses.Select(bus => new UsbPort(bus.Number)).Concat(tree.Occupied()))
        {
            if (hub.Depth < UsbPort.MaxDepth && tree.PortCount(hub) is > 0 and var count)
            {
                _portCounts[hub] = count;
            }
        }

        foreach (var port in Ports)
        {
            if (tree.Peer(port) is { } peer)
            {
                _peers[port] = peer;
            }
        }
    }

    private Topology(IReadOnlyList<UsbBus> buses)
    {
        Buses = buses;
        _byNumber = buses.ToDictionary(bus => bus.Number);
        _byPath = buses.ToLookup(bus => bus.Controller);
        _byId = buses.ToLookup(bus => bus.ControllerId, StringComparer.OrdinalIgnoreCase);
    }

    /// <summary>Stands in until the host has been read.</summary>
    public static Topology Empty { get; } = new([]);

    /// <summary>Higher for one that was read later.</summary>
    public long Edition { get; init; }

    public IReadOnlyList<UsbBus> Buses { get; }

    /// <summary>Every port that something can be plugged into.</summary>
    public IEnumerable<UsbPort> Ports => _portCounts.Keys.SelectMany(PortsOf);

    public UsbBus? BusOf(UsbPort port) => _byNumber.GetValueOrDefault(port.Bus);

    public bool Exists(UsbPort port) => port.IsRoot || port.Number <= _portCounts.GetValueOrDefault(port.Parent);

    /// <summary>Whether a change on this port can have changed more than what is plugged in there.</summary>
    public bool MayBeOutdated(UsbPort port, IUsbTree tree)
    {
        bool isOrWasHub = _portCounts.ContainsKey(port) || tree.PortCount(port) > 0;
        bool isOnUnknownHub = !Exists(port) && tree.KeyAt(port) is not null;
        return isOrWasHub || isOnUnknownHub;
    }

    /// <summary>The stable name, or the kernel's if the controller is gone.</summary>
    public string NameOf(UsbPort port) => BusOf(port)?.StableName(port) ?? port.ToString();

    public PortName StableNameOf(UsbPort port) =>
        PortName.Parse(NameOf(port), out _) ?? new PortName(port.ToString(), port);

    /// <summary>One name for both halves of a socket: that of the USB 2 half.</summary>
    public string SocketName(UsbPort port)
    {
        var slowHalf = BusOf(port)?.Revision > 2 ? OtherHalf(port) : null;
        return NameOf(slowHalf ?? port);
    }

    /// <summary>The ports of the hub there, if there is one.</summary>
    public IEnumerable<UsbPort> PortsOf(UsbPort hub) =>
        Enumerable.Range(1, _portCounts.GetValueOrDefault(hub)).Select(hub.Child);

    public UsbPort? OtherHalf(UsbPort port)
    {
        if (port.IsRoot)
        {
            return null;
        }

        if (_peers.TryGetValue(port, out var linked))
        {
            return linked;
        }

        // A hub's ports are linked only while both of its halves are up. The kernel pairs equal numbers.
        if (OtherHalf(port.Parent) is not { Depth: < UsbPort.MaxDepth } hub)
        {
            return null;
        }

        var twin = hub.Child(port.Number);
        return _peers.ContainsKey(twin) ? null : twin;
    }

    /// <summary>Every port whose naming covers this one, strongest first: the deeper, and at one depth its own half.</summary>
    public IEnumerable<UsbPort> Covering(UsbPort port)
    {
        foreach (var above in port.Lineage())
        {
            yield return above;
            var other = above.IsRoot ? OtherHalf(port.Ancestor(1))?.Ancestor(0) : OtherHalf(above);
            if (other is { } half)
            {
                yield return half;
            }
        }
    }

    public Resolution Resolve(PortName name)
    {
        if (name.Controller is null)
        {
            return BusOf(name.Port) is null ? new(null, $"there is no USB bus {name.Port.Bus} now") : new(name.Port);
        }

        var ofController = name.IsStable ? _byId[name.Controller] : _byPath[name.Controller];
        List<UsbBus> buses = [.. ofController.Where(bus => name.Revision is null || name.Revision == bus.Revision)];
        if (buses.Count == 0)
        {
            return new(null, "its controller is not there now");
        }

        if (buses.Exists(bus => bus.Number == name.Port.Bus))
        {
            return new(name.Port);
        }

        List<UsbPort> candidates =
        [
            .. buses.Select(bus => name.Port with { Bus = bus.Number }).Where(port => Exists(port.Ancestor(1))),
        ];
        return candidates switch
        {
            [] => new(null, "its controller has no such port"),
            [var only] => new(only),
            [var first, var second] when OtherHalf(first) == second => new(first),
            _ => Ambiguous(name, candidates),
        };
    }

    /// <summary>Why nothing can be plugged into the named port now, or null if something can.</summary>
    public string? WhyMissing(PortName name)
    {
        var resolution = Resolve(name);
        if (resolution.Port is not { } port)
        {
            return resolution.Problem;
        }

        if (Exists(port) || (OtherHalf(port) is { } other && Exists(other)))
        {
            return null;
        }

        return port.Depth == 1 ? "its controller has no such port" : "no hub with that port is plugged in now";
    }

    private Resolution Ambiguous(PortName name, List<UsbPort> candidates)
    {
        string cause = name.IsStable ? "it names no USB revision" : "its controller has other bus numbers now";
        return new(
            null,
            $"{cause}, so it could mean {string.Join(" or ", candidates.Select(NameOf))}; write the one that you mean"
        );
    }
}
