using Hotplugger.Usb.Naming;

namespace Hotplugger.Usb.Wiring;

/// <summary>The port that a name means now, or why there is none.</summary>
internal readonly record struct Resolution(UsbPort? Port, string? Problem = null);

/// <summary>The host's controllers and hubs at one moment: turns names into ports, and ports into names and sockets.</summary>
internal sealed class Topology
{
    private readonly Dictionary<int, UsbBus> _byNumber;
    private readonly ILookup<string, UsbBus> _byPath;
    private readonly ILookup<string, UsbBus> _byId;
    private readonly ILookup<string, UsbBus> _byOtherId;
    private readonly Dictionary<UsbPort, HubFacts> _hubs = [];
    private readonly Dictionary<UsbPort, PortFacts> _ports = [];
    private readonly Pairing _pairing;
    private readonly IUsbTree? _tree;

    /// <param name="tree">Null for a host with no USB.</param>
    /// <param name="memory">What earlier readings have shown, for one who keeps reading.</param>
    public Topology(IUsbTree? tree, PairingMemory? memory = null, TimeSpan now = default)
    {
        _tree = tree;
        Buses = tree?.Buses() ?? [];
        _byNumber = Buses.ToDictionary(bus => bus.Number);
        _byPath = Buses.ToLookup(bus => bus.Controller);
        _byId = Buses.ToLookup(bus => ControllerIds.Comparable(bus.ControllerId));
        var otherIds = Buses.SelectMany(bus => ControllerIds.Others(bus.Controller), (bus, id) => (bus, id));
        _byOtherId = otherIds.ToLookup(one => ControllerIds.Comparable(one.id), one => one.bus);
        if (tree is not null)
        {
            ReadHubs(tree);
        }

        memory ??= new PairingMemory();
        memory.BeginReading(_hubs.Keys, now);
        _pairing = new Pairing(Buses, _hubs, _ports, memory);
        Unsettled = memory.Pending;
    }

    /// <summary>Stands in until the host has been read.</summary>
    public static Topology Empty { get; } = new(null);

    /// <summary>Higher for one that was read later.</summary>
    public long Edition { get; init; }

    public IReadOnlyList<UsbBus> Buses { get; }

    /// <summary>Every port that something can be plugged into.</summary>
    public IEnumerable<UsbPort> Ports => _ports.Keys;

    /// <summary>Ports that must be read again in a moment, although no event will say so.</summary>
    public IReadOnlyList<UsbPort> Unsettled { get; }

    public UsbBus? BusOf(UsbPort port) => _byNumber.GetValueOrDefault(port.Bus);

    public bool Exists(UsbPort port) => port.IsRoot || _ports.ContainsKey(port);

    /// <summary>Whether it exists, or would with the right hub plugged in.</summary>
    public bool MayExist(UsbPort port) =>
        Exists(port.Ancestor(1)) && port.Lineage().All(above => Exists(above) || !_hubs.ContainsKey(above.Parent));

    /// <summary>Whether a change on this port can have changed more than what is plugged in there.</summary>
    public bool MayBeOutdated(UsbPort port, IUsbTree tree)
    {
        if (_hubs.ContainsKey(port) || tree.HubAt(port) is not null || _pairing.Contradicted.Contains(port))
        {
            return true;
        }

        bool isOnUnknownHub = !Exists(port) && tree.KeyAt(port) is not null;
        bool sharesItsSocket = OtherHalf(port) is { } other && tree.KeyAt(other) is not null;
        return isOnUnknownHub || sharesItsSocket;
    }

    /// <summary>The stable name, or the kernel's if the controller is gone.</summary>
    public string NameOf(UsbPort port) => BusOf(port)?.StableName(port) ?? port.ToString();

    public PortName StableNameOf(UsbPort port) =>
        PortName.Parse(NameOf(port), out _) ?? new PortName(port.ToString(), port);

    /// <summary>The port that stands for both halves of a socket: the USB 2 half.</summary>
    public UsbPort SocketOf(UsbPort port) => IsSuperSpeed(port) ? OtherHalf(port) ?? port : port;

    public string SocketName(UsbPort port) => NameOf(SocketOf(port));

    /// <summary>The port's own name, then its socket's. What was stored before its halves were paired is under the first.</summary>
    public List<string> NamesOf(UsbPort port) => [.. new[] { NameOf(port), SocketName(port) }.Distinct()];

    public bool IsSuperSpeed(UsbPort port) => BusOf(port)?.Revision > 2;

    /// <summary>The ports of the hub there, if there is one.</summary>
    public IEnumerable<UsbPort> PortsOf(UsbPort hub) =>
        Enumerable.Range(1, _hubs.GetValueOrDefault(hub)?.PortCount ?? 0).Select(hub.Child);

    public UsbPort? OtherHalf(UsbPort port) => _pairing.OtherHalf(port);

    /// <summary>Whether the port may have another half that cannot be told, so that its name covers only itself.</summary>
    public bool IsUndecided(UsbPort port) => _pairing.Undecided.Contains(port);

    /// <summary>Whether it is no socket, but leads to the hub on which all of its controller's sockets hang.</summary>
    public bool LeadsToAllSockets(UsbPort port) =>
        port.Depth == 1 && _hubs.GetValueOrDefault(port)?.Id == Pairing.Vl805Hub;

    /// <summary>Every port whose naming covers this one, strongest first: the deeper, and in one socket its own half.</summary>
    public List<UsbPort> Covering(UsbPort port)
    {
        var covering = new List<UsbPort>();
        foreach (var above in port.Lineage().Where(above => !above.IsRoot))
        {
            covering.Add(above);
            if (OtherHalf(above) is { } other)
            {
                covering.Add(other);
            }
        }

        // Then come the hubs above the other halves, which on a VL805 are not those above this one, and the buses.
        List<UsbPort> further = [.. covering.Append(port).SelectMany(half => half.Lineage()).Except(covering)];
        return [.. covering, .. further.OrderBy(above => above.IsRoot)];
    }

    public Resolution Resolve(PortName name)
    {
        if (name.Controller is null)
        {
            return BusOf(name.Port) is null ? new(null, $"there is no USB bus {name.Port.Bus} now") : new(name.Port);
        }

        var buses = BusesOf(name.Controller, name.IsStable)
            .FindAll(bus => name.Revision is null || name.Revision == bus.Revision);
        if (buses.Count == 0)
        {
            return new(null, MissingControllers.NotThere);
        }

        if (buses.Exists(bus => bus.Number == name.Port.Bus))
        {
            return new(name.Port);
        }

        var candidates = CandidatesFor(name, buses);
        return candidates switch
        {
            [] => new(null, "its controller has no such port"),
            [var only] => new(only),
            [var first, var second] when AreOneSocket(first, second) => new(first),
            _ => Ambiguous(name, candidates),
        };
    }

    /// <summary>Why nothing can be plugged into the named port now, or null if something can.</summary>
    public string? WhyMissing(PortName name)
    {
        var resolution = Resolve(name);
        if (resolution.Problem == MissingControllers.NotThere && _tree is not null)
        {
            return MissingControllers.Explain($"{name.Controller}", _tree, Buses);
        }

        if (resolution.Port is not { } port)
        {
            return resolution.Problem;
        }

        if (Exists(port))
        {
            return null;
        }

        if (!Exists(port.Ancestor(1)))
        {
            return "its controller has no such port";
        }

        return MayExist(port) ? "no hub with that port is plugged in now" : "its hub has no such port";
    }

    private void ReadHubs(IUsbTree tree)
    {
        var occupied = tree.Occupied();
        foreach (var hub in Buses.Select(bus => new UsbPort(bus.Number)).Concat(occupied))
        {
            if (hub.Depth < UsbPort.MaxDepth && tree.HubAt(hub) is { } facts)
            {
                _hubs[hub] = facts;
            }
        }

        HashSet<UsbPort> inUse = [.. occupied];
        foreach (var port in _hubs.Keys.SelectMany(PortsOf))
        {
            _ports[port] = tree.FactsOf(port) with { IsOccupied = inUse.Contains(port) };
        }
    }

    private List<UsbBus> BusesOf(string controller, bool isStable)
    {
        if (!isStable)
        {
            return [.. _byPath[controller]];
        }

        string id = ControllerIds.Comparable(controller);
        return _byId.Contains(id) ? [.. _byId[id]] : [.. _byOtherId[id].Distinct()];
    }

    /// <summary>The ports that exist, or else those that would with the right hub plugged in.</summary>
    private List<UsbPort> CandidatesFor(PortName name, List<UsbBus> buses)
    {
        var ports = buses.ConvertAll(bus => name.Port with { Bus = bus.Number });
        var existing = ports.FindAll(Exists);
        return existing.Count > 0 ? existing : ports.FindAll(port => Exists(port.Ancestor(1)));
    }

    private bool AreOneSocket(UsbPort first, UsbPort second) =>
        Exists(first) ? OtherHalf(first) == second : OtherHalf(first.Ancestor(1)) == second.Ancestor(1);

    private Resolution Ambiguous(PortName name, List<UsbPort> candidates)
    {
        string cause = name.IsStable ? "it names no USB revision" : "its controller has other bus numbers now";
        return new(
            null,
            $"{cause}, so it could mean {string.Join(" or ", candidates.Select(NameOf))}; write the one that you mean"
        );
    }
}
