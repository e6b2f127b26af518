namespace Hotplugger.Usb.Wiring;

/// <summary>
/// Finds the two ports of each USB 3 socket. The kernel links ports by the firmware's locations, and where there are
/// none it guesses that equal numbers belong together. A wrong guess would give away a socket that nobody assigned,
/// so a guess counts only while the evidence agrees with it.
/// </summary>
internal sealed class Pairing
{
    /// <summary>The USB 2 hub inside a VIA VL805, which has the slow halves of all the controller's sockets.</summary>
    public const string Vl805Hub = "2109:3431";

    private readonly IReadOnlyDictionary<UsbPort, HubFacts> _hubs;
    private readonly IReadOnlyDictionary<UsbPort, PortFacts> _ports;
    private readonly PairingMemory _memory;
    private readonly Dictionary<UsbPort, UsbPort> _halves = [];

    public Pairing(
        IReadOnlyList<UsbBus> buses,
        IReadOnlyDictionary<UsbPort, HubFacts> hubs,
        IReadOnlyDictionary<UsbPort, PortFacts> ports,
        PairingMemory memory
    )
    {
        _hubs = hubs;
        _ports = ports;
        _memory = memory;
        foreach (var controller in buses.GroupBy(bus => bus.Controller))
        {
            if (controller.OrderBy(bus => bus.Revision).ToList() is [{ Revision: 2 } slow, { Revision: 3 } fast])
            {
                PairController(new UsbPort(slow.Number), new UsbPort(fast.Number));
            }
        }

        foreach (var fast in buses.Where(bus => bus.Revision == 3))
        {
            PairWithOtherControllers(fast, buses);
        }
    }

    /// <summary>Ports whose link is contradicted by what is plugged in.</summary>
    public HashSet<UsbPort> Contradicted { get; } = [];

    /// <summary>Ports that may be one half of a socket whose other half cannot be told.</summary>
    public HashSet<UsbPort> Undecided { get; } = [];

    public UsbPort? OtherHalf(UsbPort port) => _halves.TryGetValue(port, out var other) ? other : null;

    private void PairController(UsbPort slowRoot, UsbPort fastRoot)
    {
        var builtIn = slowRoot.Child(1);
        if (CountOf(slowRoot) == 1 && _hubs.GetValueOrDefault(builtIn)?.Id == Vl805Hub)
        {
            var sockets = PortsOf(builtIn).Zip(PortsOf(fastRoot), (slow, fast) => new Pair(slow, fast));
            Accept([.. sockets], new Pair(builtIn, fastRoot));
        }
        else
        {
            PairPortsOf(new Pair(slowRoot, fastRoot));
        }
    }

    /// <summary>A USB-C socket can have its halves on two controllers, between which the kernel links nothing.</summary>
    private void PairWithOtherControllers(UsbBus bus, IReadOnlyList<UsbBus> buses)
    {
        var slowRoots = buses
            .Where(other => other.Revision == 2)
            .ToLookup(other => other.Controller == bus.Controller, other => new UsbPort(other.Number));
        List<UsbPort> slowPorts = [.. slowRoots[false].SelectMany(PortsOf)];
        List<UsbPort> fastPorts = [.. PortsOf(new UsbPort(bus.Number))];
        List<UsbPort> rivals =
        [
            .. buses.Where(other => other.Revision == 3).SelectMany(other => PortsOf(new UsbPort(other.Number))),
        ];
        bool lacksHalves = fastPorts.Count > slowRoots[true].Sum(CountOf);
        foreach (var fast in fastPorts.Where(IsLone))
        {
            // Two controllers can use the same locations, so those count only for one that needs another's ports.
            var half = OnlyAlike(fast, rivals, slowPorts, port => _ports[port].Connector)
                ?? (lacksHalves ? OnlyAlike(fast, rivals, slowPorts, LocationOf) : null)
                ?? (
                    lacksHalves
                        ? OnlyAlike(fast, rivals, slowPorts, port =>
                            _hubs.GetValueOrDefault(port)?.ContainerId?.ToString()
                        )
                        : null
                );
            if (half is { } slow && IsLone(slow) && !IsContradicted(new Pair(slow, fast)))
            {
                Join(new Pair(slow, fast));
            }
        }

        List<UsbPort> left = [.. fastPorts.Where(MayBeHalf)];
        if (lacksHalves && left.Count > 0)
        {
            Undecided.UnionWith(left.Concat(slowPorts.Where(MayBeHalf)));
        }
    }

    /// <summary>The slow port that has the same mark as the fast one, if no third port has it too.</summary>
    private static UsbPort? OnlyAlike(
        UsbPort fast,
        List<UsbPort> fastPorts,
        List<UsbPort> slowPorts,
        Func<UsbPort, string?> markOf
    )
    {
        bool IsAlike(UsbPort port) => markOf(port) == markOf(fast);

        return markOf(fast) is not null && fastPorts.Count(IsAlike) == 1 && slowPorts.FindAll(IsAlike) is [var only]
            ? only
            : null;
    }

    private string? LocationOf(UsbPort port) => _ports[port].Location == 0 ? null : $"{_ports[port].Location}";

    private bool IsLone(UsbPort port) => !_halves.ContainsKey(port);

    private bool MayBeHalf(UsbPort port) => IsLone(port) && !_ports[port].IsInternal;

    private void Join(Pair pair)
    {
        _halves[pair.Slow] = pair.Fast;
        _halves[pair.Fast] = pair.Slow;
        Undecided.ExceptWith([pair.Slow, pair.Fast]);
        if (IsHub(pair.Slow) && IsHub(pair.Fast))
        {
            PairPortsOf(pair);
        }
    }

    /// <param name="hubs">The two halves of one hub.</param>
    private void PairPortsOf(Pair hubs)
    {
        var links = KernelLinks(hubs);
        var pairs = links.FindAll(IsFromFirmware).FindAll(link => !IsContradicted(link));
        pairs.AddRange(TrustedGuesses(hubs, links));
        pairs.AddRange(TwinHubs(hubs, pairs));
        Accept(pairs, hubs);
    }

    private void Accept(List<Pair> pairs, Pair hubs)
    {
        pairs.ForEach(Join);

        // Every USB 3 port has a USB 2 half somewhere, while a USB 2 port may well be all of its socket.
        List<UsbPort> loneFast = [.. PortsOf(hubs.Fast).Where(port => MayBeHalf(port) && !HasOwnLocation(port))];
        if (loneFast.Count > 0)
        {
            Undecided.UnionWith(
                loneFast.Concat(PortsOf(hubs.Slow).Where(port => MayBeHalf(port) && !HasOwnLocation(port)))
            );
        }
    }

    private List<Pair> KernelLinks(Pair hubs)
    {
        var links = new List<Pair>();
        foreach (var port in PortsOf(hubs.Slow))
        {
            if (_ports[port].Link is { } other && other.Parent == hubs.Fast && _ports.ContainsKey(other))
            {
                links.Add(new Pair(port, other));
            }
        }

        return links;
    }

    /// <summary>The kernel never guesses at unequal numbers.</summary>
    private bool IsFromFirmware(Pair link)
    {
        uint location = _ports[link.Slow].Location;
        if (location == 0 && _ports[link.Fast].Location == 0)
        {
            return link.Slow.Number != link.Fast.Number;
        }

        return location == _ports[link.Fast].Location && HasOwnLocation(link.Slow) && HasOwnLocation(link.Fast);
    }

    /// <summary>Some firmware gives all ports one and the same.</summary>
    private bool HasOwnLocation(UsbPort port)
    {
        uint location = _ports[port].Location;
        return location != 0 && PortsOf(port.Parent).Count(sibling => _ports[sibling].Location == location) == 1;
    }

    /// <summary>The pairs of equal numbers, unless something shows that this hub is not wired so.</summary>
    private List<Pair> TrustedGuesses(Pair hubs, List<Pair> links)
    {
        // Below a socket that the kernel has paired wrongly, it links nothing.
        bool isUnlinked =
            links.Count == 0 && !hubs.Fast.IsRoot && PortsOf(hubs.Fast).All(port => _ports[port].Location == 0);
        List<Pair> guesses = isUnlinked
            ? [.. PortsOf(hubs.Slow).Zip(PortsOf(hubs.Fast), (slow, fast) => new Pair(slow, fast))]
            : links.FindAll(link => !IsFromFirmware(link) && !HasOwnLocation(link.Slow) && !HasOwnLocation(link.Fast));

        bool firmwareShowsOtherwise = links.Exists(link =>
            IsFromFirmware(link) && link.Slow.Number != link.Fast.Number
        );
        if (!HaveMatchingCounts(hubs) || firmwareShowsOtherwise)
        {
            return [];
        }

        var wrong = guesses.FindAll(IsContradicted);
        foreach (var guess in wrong)
        {
            _memory.Note(guess.Fast, bothAreOccupied: _ports[guess.Slow].IsOccupied);
        }

        // One guess that is wrong shows that the others are mere guesses too.
        bool isDiscredited =
            _memory.IsDiscredited(hubs.Fast) || wrong.Exists(guess => TwinOf(guess.Fast, hubs.Slow) is not null);
        return isDiscredited ? [] : [.. guesses.Except(wrong)];
    }

    /// <summary>Many a USB 3 hub has one more USB 2 port, at the end, for a controller of its own.</summary>
    private bool HaveMatchingCounts(Pair hubs)
    {
        int extra = CountOf(hubs.Slow) - CountOf(hubs.Fast);
        if (extra == 0 || hubs.Fast.IsRoot)
        {
            return extra == 0;
        }

        return extra == 1 && _hubs[hubs.Slow].Vendor == _hubs[hubs.Fast].Vendor;
    }

    /// <summary>One socket holds one device, and only a USB 3 hub shows on both halves, which it always does.</summary>
    private bool IsContradicted(Pair link)
    {
        bool isContradicted;
        if (IsHub(link.Slow) && IsHub(link.Fast))
        {
            var slowId = _hubs[link.Slow].ContainerId;
            var fastId = _hubs[link.Fast].ContainerId;
            isContradicted = slowId is not null && fastId is not null && slowId != fastId;
        }
        else
        {
            isContradicted = IsHub(link.Fast) || (_ports[link.Slow].IsOccupied && _ports[link.Fast].IsOccupied);
        }

        if (isContradicted)
        {
            Contradicted.UnionWith([link.Slow, link.Fast]);
        }

        return isContradicted;
    }

    /// <summary>Sockets that are known by the USB 3 hub in them, although no link leads from one half to the other.</summary>
    private List<Pair> TwinHubs(Pair hubs, List<Pair> known)
    {
        var twins = new List<Pair>();
        foreach (var fast in PortsOf(hubs.Fast).Where(IsHub))
        {
            var twin = TwinOf(fast, hubs.Slow) ?? OnlyPossibleTwin(fast, hubs);
            if (twin is { } slow && !known.Exists(pair => pair.Slow == slow || pair.Fast == fast))
            {
                twins.Add(new Pair(slow, fast));
            }
        }

        return twins;
    }

    /// <summary>The hub with the same container id, if no third one has it too, as cheap hubs do.</summary>
    private UsbPort? TwinOf(UsbPort fast, UsbPort slowParent)
    {
        if (_hubs.GetValueOrDefault(fast)?.ContainerId is not { } id)
        {
            return null;
        }

        List<UsbPort> others =
        [
            .. _hubs.Keys.Where(hub => hub != fast && _hubs[hub].ContainerId == id && IsOnSameLevel(hub)),
        ];
        return others is [var only] && only.Parent == slowParent ? only : null;

        bool IsOnSameLevel(UsbPort hub) => !hub.IsRoot && (hub.Parent == slowParent || hub.Parent == fast.Parent);
    }

    /// <summary>With one hub on each side, the USB 3 one can have no other USB 2 half.</summary>
    private UsbPort? OnlyPossibleTwin(UsbPort fast, Pair hubs)
    {
        if (PortsOf(hubs.Slow).Where(IsHub).ToList() is not [var slow] || PortsOf(hubs.Fast).Count(IsHub) != 1)
        {
            return null;
        }

        // Until the contradiction has lasted, its real half may be on its way.
        bool isSure = _memory.IsDiscredited(hubs.Fast) && CountOf(hubs.Slow) == CountOf(hubs.Fast);
        bool isAlike = _hubs[slow].Vendor == _hubs[fast].Vendor && _hubs[slow].ContainerId == _hubs[fast].ContainerId;
        return isSure && isAlike ? slow : null;
    }

    private bool IsHub(UsbPort port) => _hubs.ContainsKey(port);

    private int CountOf(UsbPort hub) => _hubs.GetValueOrDefault(hub)?.PortCount ?? 0;

    private IEnumerable<UsbPort> PortsOf(UsbPort hub) => Enumerable.Range(1, CountOf(hub)).Select(hub.Child);

    /// <summary>A USB 2 port and a USB 3 port, or the hubs on them.</summary>
    private sealed record Pair(UsbPort Slow, UsbPort Fast);
}
