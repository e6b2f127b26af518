using Hotplugger.Usb;
using Hotplugger.Usb.Wiring;

namespace Hotplugger.Tests.Usb.Wiring;

/// <summary>A connector as it really is.</summary>
/// <param name="Fast">Null for a USB 2 socket.</param>
internal sealed record TrueSocket(UsbPort Slow, UsbPort? Fast, TrueSocket? Above)
{
    /// <summary>Its hub is wired in the way that the kernel assumes, or the firmware says how.</summary>
    public bool IsOrdinary { get; init; }

    /// <summary>Its hub is not wired as the kernel guesses, and nothing that can be seen says so.</summary>
    public bool IsDeceptive { get; set; }

    public UsbPort[] Halves => Fast is { } fast ? [Slow, fast] : [Slow];

    public IEnumerable<TrueSocket> Lineage() => [this, .. Above?.Lineage() ?? []];
}

/// <summary>A controller with random hubs and devices, as the kernel would show it, and with its true sockets.</summary>
internal sealed class RandomWiring : IUsbTree
{
    private const int MaxHubDepth = 2;

    private readonly Random _random;
    private readonly Dictionary<UsbPort, HubFacts> _hubs = [];
    private readonly Dictionary<UsbPort, PortFacts> _ports = [];

    public RandomWiring(int seed)
    {
        _random = new Random(seed);
        if (Sometimes(8))
        {
            AddVl805();
        }
        else
        {
            AddUsb3Hub(new UsbPort(1), new UsbPort(2), above: null);
        }
    }

    private enum Links
    {
        FromFirmware,
        Guessed,

        /// <summary>Guessed, by a firmware that gives all ports one location.</summary>
        OneLocation,
        Missing,
    }

    public List<TrueSocket> Sockets { get; } = [];

    /// <summary>The ports with something on them that is no hub.</summary>
    public Dictionary<UsbPort, TrueSocket> Devices { get; } = [];

    public string? DriverOfController(string address) => null;

    public IReadOnlyList<UsbBus> Buses() =>
        [new(1, GeneratedHost.Xhci, 2, "pci-0000:00:14.0"), new(2, GeneratedHost.Xhci, 3, "pci-0000:00:14.0")];

    public IReadOnlyList<UsbPort> Occupied() =>
        [.. Devices.Keys.Concat(_hubs.Keys).Where(port => !port.IsRoot).Order(UsbPort.TreeOrder)];

    public PortFacts FactsOf(UsbPort port) => _ports.GetValueOrDefault(port);

    public HubFacts? HubAt(UsbPort port) => _hubs.GetValueOrDefault(port);

    public DeviceKey? KeyAt(UsbPort port) => throw new NotSupportedException();

    public bool HasHostDrivers(UsbPort port) => throw new NotSupportedException();

    public Reading Read(UsbPort port, UsbDevice? known = null) => throw new NotSupportedException();

    public UsbDevice WithAttributes(UsbDevice device, IReadOnlyList<string> names) => throw new NotSupportedException();

    private bool Sometimes(int oneIn) => _random.Next(oneIn) == 0;

    private void AddVl805()
    {
        var inner = new UsbPort(1).Child(1);
        var fastRoot = new UsbPort(2);
        _hubs[inner.Parent] = new HubFacts(1);
        _hubs[inner] = new HubFacts(4, "2109:3431");
        _hubs[fastRoot] = new HubFacts(4);
        Link(inner, fastRoot.Child(1), location: 0);
        for (int number = 1; number <= 4; number++)
        {
            Fill(new TrueSocket(inner.Child(number), fastRoot.Child(number), null) { IsOrdinary = true });
        }
    }

    private void AddUsb3Hub(UsbPort slow, UsbPort fast, TrueSocket? above)
    {
        int fastCount = _random.Next(2, 5);
        int slowCount = fastCount + (Sometimes(3) ? _random.Next(1, 4) : 0);
        var containerId = ChooseContainerId();
        string id = $"000{_random.Next(2)}:0001";
        _hubs[slow] = new HubFacts(slowCount, id, containerId);
        _hubs[fast] = new HubFacts(fastCount, id, containerId);

        int[] slowNumbers = [.. Enumerable.Range(1, slowCount)];
        if (Sometimes(2))
        {
            _random.Shuffle(slowNumbers);
        }

        var links = _random.GetItems(Enum.GetValues<Links>(), 1)[0];
        bool isStraight = slowNumbers.SequenceEqual(Enumerable.Range(1, slowCount));
        bool countsLookStraight = slowCount == fastCount || (!slow.IsRoot && slowCount == fastCount + 1);
        bool isOrdinary = links == Links.FromFirmware || (isStraight && countsLookStraight && links != Links.Missing);
        var sockets = new List<TrueSocket>();
        for (int number = 1; number <= slowCount; number++)
        {
            UsbPort? fastHalf = number <= fastCount ? fast.Child(number) : null;
            sockets.Add(
                new TrueSocket(slow.Child(slowNumbers[number - 1]), fastHalf, above) { IsOrdinary = isOrdinary }
            );
        }

        sockets.ForEach(Fill);
        sockets.ForEach(socket => ShowLinks(socket, links));

        bool isGuessedWrongly = !isStraight && links != Links.FromFirmware;
        bool looksStraight = Enumerable.Range(1, fastCount).All(n => CouldBeOneSocket(slow.Child(n), fast.Child(n)));
        sockets.ForEach(socket => socket.IsDeceptive = isGuessedWrongly && countsLookStraight && looksStraight);
    }

    /// <summary>Old kernels show none, and cheap hubs all have the same.</summary>
    private Guid? ChooseContainerId() =>
        _random.Next(3) switch
        {
            0 => null,
            1 => Guid.AllBitsSet,
            _ => new Guid(_random.Next(), 0, 0, new byte[8]),
        };

    private void ShowLinks(TrueSocket socket, Links links)
    {
        if (socket.Fast is not { } fast || links == Links.Missing)
        {
            return;
        }

        if (links == Links.FromFirmware)
        {
            Link(socket.Slow, fast, location: (uint)fast.Number);
        }
        else
        {
            Link(socket.Slow.Parent.Child(fast.Number), fast, location: links == Links.OneLocation ? 7u : 0u);
        }
    }

    private void Link(UsbPort slow, UsbPort fast, uint location)
    {
        _ports[slow] = new PortFacts(fast, location);
        _ports[fast] = new PortFacts(slow, location);
    }

    /// <summary>Plugs in a USB 3 hub, a USB 2 hub, a device or nothing.</summary>
    private void Fill(TrueSocket socket)
    {
        Sockets.Add(socket);
        bool hasRoomForHub = socket.Lineage().Count() <= MaxHubDepth;
        if (hasRoomForHub && socket.Fast is { } fast && Sometimes(3))
        {
            AddUsb3Hub(socket.Slow, fast, socket);
        }
        else if (hasRoomForHub && Sometimes(6))
        {
            _hubs[socket.Slow] = new HubFacts(2, "0001:0002");
            Fill(new TrueSocket(socket.Slow.Child(1), null, socket) { IsOrdinary = true });
            Fill(new TrueSocket(socket.Slow.Child(2), null, socket) { IsOrdinary = true });
        }
        else if (!Sometimes(4))
        {
            Devices[_random.GetItems(socket.Halves, 1)[0]] = socket;
        }
    }

    /// <summary>Whether what is on the two ports could have been plugged into one connector.</summary>
    private bool CouldBeOneSocket(UsbPort slow, UsbPort fast)
    {
        if (HubAt(fast) is not { } fastHub)
        {
            bool isSlowOccupied = Devices.ContainsKey(slow) || _hubs.ContainsKey(slow);
            return !isSlowOccupied || !Devices.ContainsKey(fast);
        }

        if (HubAt(slow) is not { } slowHub)
        {
            return false;
        }

        return slowHub.ContainerId is null || fastHub.ContainerId is null || slowHub.ContainerId == fastHub.ContainerId;
    }
}
