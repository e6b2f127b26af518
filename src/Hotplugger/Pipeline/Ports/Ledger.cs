using System.Collections.Immutable;
using Hotplugger.Config;
using Hotplugger.Usb;

namespace Hotplugger.Pipeline.Ports;

/// <summary>All that is known of the VMs and the ports.</summary>
/// <param name="Ports">In the order of the tree. One that has gone stays, for its history.</param>
internal sealed record Ledger(Scene Scene, ImmutableArray<PortState> Ports)
{
    public static IComparer<PortState> TreeOrder { get; } =
        Comparer<PortState>.Create((a, b) => UsbPort.TreeOrder.Compare(a.Port, b.Port));

    /// <summary>The ports with a device in one of the switch's sockets, hubs left out.</summary>
    public IEnumerable<PortState> Switched =>
        Ports.Where(port => port is { Wanted.IsSwitched: true, Device.Usb.IsHub: false });

    public PortState? At(UsbPort port) =>
        Ports.BinarySearch(new PortState(port), TreeOrder) is >= 0 and var index ? Ports[index] : null;

    /// <summary>The ports with a device in these sockets, on either half and behind hubs, without those hubs.</summary>
    public List<PortState> Below(params IReadOnlyList<UsbPort> sockets) =>
        [
            .. Ports.Where(port =>
                port.Device is { Usb.IsHub: false } && Scene.Topology.Covering(port.Port).Exists(sockets.Contains)
            ),
        ];

    /// <summary>The ports from which that VM has a device, or may have.</summary>
    public List<PortState> In(VmEndpoint vm) => [.. Ports.Where(port => port.HasGuestIn(vm))];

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
}
