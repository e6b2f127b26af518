using Hotplugger.Usb;
using Hotplugger.Usb.Naming;
using Hotplugger.Usb.Wiring;

namespace Hotplugger.Pipeline.Matching;

/// <param name="Vm">Null for the host.</param>
internal sealed record Override(PortName Port, string? Vm)
{
    /// <summary>It follows from the switch's position, and nobody has made it for this port.</summary>
    public bool IsOfSwitch { get; init; }
}

/// <summary>What people have decided by hand. Ports go by their stable names.</summary>
/// <param name="DetachedVms">VMs that get nothing through the config, as before a migration.</param>
internal sealed record Overrides(IReadOnlyList<Override> Ports, IReadOnlyList<string> DetachedVms)
{
    public static Overrides None { get; } = new([], []);

    /// <summary>Those on either half of the socket and below it.</summary>
    public IEnumerable<Override> On(UsbPort port, Topology topology) =>
        Ports.Where(manual =>
            topology.Resolve(manual.Port).Port is { } other && topology.Covering(other).Contains(port)
        );

    public Overrides Without(UsbPort port, Topology topology) =>
        this with
        {
            Ports = [.. Ports.Except(On(port, topology))],
        };

    public Overrides With(UsbPort port, string? vm, Topology topology)
    {
        var added = new Override(topology.StableNameOf(port), vm);
        return this with { Ports = [.. Without(port, topology).Ports, added] };
    }

    public Overrides Without(string vm) =>
        new([.. Ports.Where(manual => manual.Vm != vm)], [.. DetachedVms.Except([vm])]);

    public Overrides WithDetached(string vm) => Without(vm) with { DetachedVms = [.. DetachedVms.Union([vm])] };
}
