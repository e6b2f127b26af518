using System.Collections.Concurrent;
using Hotplugger.Usb;
using Hotplugger.Usb.Wiring;

namespace Hotplugger.Pipeline.Intake;

[Flags]
internal enum LookReasons
{
    None = 0,

    /// <summary>The kernel has sent an event about the port.</summary>
    Uevent = 1,

    /// <summary>The attributes that rules need are to be read again. A guest can change them, so a mere event does not do that.</summary>
    Attributes = 2,
}

/// <summary>Reads sysfs, and tells the coordinator what it finds. Any thread may ask for a look.</summary>
internal sealed class Scanner(IUsbTree tree, Lanes lanes, TimeProvider time)
{
    /// <summary>Reading the tree takes no device's lock, so it has a lane that no device has.</summary>
    private static readonly UsbPort TreeLane = new(Bus: 0);

    private readonly Lock _gate = new();
    private readonly Lock _topologyGate = new();

    /// <summary>At most one look per port waits, however many events come.</summary>
    private readonly Dictionary<UsbPort, WaitingLook> _waiting = [];
    private readonly ConcurrentDictionary<UsbPort, UsbDevice?> _known = [];
    private readonly PairingMemory _pairingMemory = new();
    private Topology _topology = Topology.Empty;

    /// <summary>The sysfs attributes that the config's rules need.</summary>
    public IReadOnlyList<string> AttributeNames { get; set; } = [];

    /// <param name="port">Null for the whole tree.</param>
    public void OnEvents(UsbPort? port) =>
        _ = port is { } one ? LookAsync(one, LookReasons.Uevent) : RescanAsync(LookReasons.None);

    /// <summary>Never waits, as it takes no device's lock.</summary>
    public TreeRead ReadTree() => new(TopologyFor(null), tree.Occupied(), LookReasons.None);

    public Task RescanAsync(LookReasons reasons) => LookAsync(TreeLane, reasons);

    /// <summary>Ends when the coordinator has been told.</summary>
    public Task LookAsync(UsbPort port, LookReasons reasons)
    {
        lock (_gate)
        {
            if (_waiting.TryGetValue(port, out var look))
            {
                _waiting[port] = look with { Reasons = look.Reasons | reasons };
                return look.Done;
            }

            var done = lanes.RunAsync(port, () => port == TreeLane ? LookAtTree() : LookAt(port));
            _waiting[port] = new WaitingLook(reasons, done);
            return done;
        }
    }

    private TreeRead LookAtTree()
    {
        var reasons = BeginLook(TreeLane);
        return ReadTree() with { Reasons = reasons };
    }

    private PortRead LookAt(UsbPort port)
    {
        var reasons = BeginLook(port);
        var known = _known.GetValueOrDefault(port);
        var reading = tree.Read(port, known);
        if (reading.Device is { } device && (reasons.HasFlag(LookReasons.Attributes) || LacksAttributes(device)))
        {
            reading = reading with { Device = tree.WithAttributes(device, AttributeNames) };
        }

        _known[port] = reading.Device;
        return new PortRead(port, reading, TopologyFor(port), reasons) { HasHostDrivers = tree.HasHostDrivers(port) };
    }

    private bool LacksAttributes(UsbDevice device) =>
        AttributeNames.Any(name => device.Attributes.GetValueOrDefault(name) is not { Problem: null });

    /// <summary>From here on, an event needs a look of its own.</summary>
    private LookReasons BeginLook(UsbPort port)
    {
        lock (_gate)
        {
            var reasons = _waiting[port].Reasons;
            _waiting.Remove(port);
            return reasons;
        }
    }

    /// <summary>Reads it anew if what is on the port can have changed it, so that a plain plug costs the same on any host.</summary>
    private Topology TopologyFor(UsbPort? port)
    {
        lock (_topologyGate)
        {
            if (port is not { } changed || _topology.MayBeOutdated(changed, tree))
            {
                _topology = new Topology(tree, _pairingMemory, time.Now()) { Edition = _topology.Edition + 1 };
            }

            return _topology;
        }
    }

    private sealed record WaitingLook(LookReasons Reasons, Task Done);
}
