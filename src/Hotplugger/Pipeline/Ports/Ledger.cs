using System.Collections.Immutable;
using Hotplugger.Config;
using Hotplugger.Usb;

namespace Hotplugger.Pipeline.Ports;

/// <summary>All that is known of the VMs and the ports.</summary>
/// <param name="Ports">In the order of the tree. One that has gone stays, for its history.</param>
internal sealed record Ledger(Scene Scene, ImmutableArray<PortState> Ports, PortIndex Index)
{
    public static Ledger Empty { get; } = new(Scene.Empty, [], PortIndex.Empty);

    /// <inheritdoc cref="PortIndex.Restless"/>
    public IEnumerable<PortState> Restless => Index.Restless;

    /// <summary>The ports with a device in one of the switch's sockets, hubs left out.</summary>
    public IEnumerable<PortState> Switched =>
        Ports.Where(port => port is { Wanted.IsSwitched: true, Device.Usb.IsHub: false });

    /// <summary>For a port that it is known to have.</summary>
    public PortState this[UsbPort port] => Ports[PlaceOf(port)];

    public PortState? At(UsbPort port) => PlaceOf(port) is >= 0 and var place ? Ports[place] : null;

    public Ledger Including(IEnumerable<UsbPort> ports)
    {
        List<PortState> added =
        [
            .. ports.Where(port => PlaceOf(port) < 0).Distinct().Select(port => new PortState(port)),
        ];
        return added.Count == 0 ? this : this with { Ports = Ports.AddRange(added).Sort(PortState.TreeOrder) };
    }

    public Ledger With(IReadOnlyList<PortState> changed)
    {
        if (changed.Count == 0)
        {
            return this;
        }

        var ports = Ports.ToBuilder();
        var index = Index;
        foreach (var next in changed)
        {
            int place = PlaceOf(next.Port);
            index = index.After(ports[place], next);
            ports[place] = next;
        }

        return new Ledger(Scene, ports.DrainToImmutable(), index);
    }

    /// <summary>The ports with a device in these sockets, on either half and behind hubs, without those hubs.</summary>
    public List<PortState> Below(params IReadOnlyList<UsbPort> sockets) =>
        [
            .. Ports.Where(port =>
                port.Device is { Usb.IsHub: false } && Scene.Topology.Covering(port.Port).Exists(sockets.Contains)
            ),
        ];

    /// <summary>The ports from which that VM has a device, or may have.</summary>
    public List<PortState> In(VmEndpoint vm) => [.. Index.In(vm).Select(port => this[port])];

    /// <summary>A VM that may have a disk has yet to report, as just after the daemon's start.</summary>
    public bool HasDiskInDoubt() =>
        Scene.Phase == Phase.Running
        && Ports.Any(port => port.Device is { Usb.StaysPut: true } && PortRules.AwaitsReport(port, Scene));

    /// <summary>The disks that running VMs may have mounted.</summary>
    public IEnumerable<(UsbDevice Disk, KnownVm Vm)> DisksInUse()
    {
        foreach (var port in Ports)
        {
            if (port is { Device: { } device, Guest: { } guest } && PortRules.AwaitsLull(guest, port, Scene))
            {
                yield return (device.Usb, Scene[guest.Vm]);
            }
        }
    }

    private int PlaceOf(UsbPort port) => Ports.AsSpan().BinarySearch(new Sought(port));

    private readonly record struct Sought(UsbPort Port) : IComparable<PortState>
    {
        public int CompareTo(PortState? other) => UsbPort.TreeOrder.Compare(Port, other?.Port ?? default);
    }
}
