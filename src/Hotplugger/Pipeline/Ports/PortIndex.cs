using System.Collections.Immutable;
using Hotplugger.Config;
using Hotplugger.Usb;

namespace Hotplugger.Pipeline.Ports;

/// <summary>What each message asks of all ports, kept ready so that it costs the same with a thousand as with ten. It follows from the ports alone.</summary>
/// <param name="Restless">Those that wait for a time or an attacher, or whose device is refused or not yet in its VM.</param>
/// <param name="ByVm">Those from which each VM has a device, or may have.</param>
internal sealed record PortIndex(
    ImmutableSortedSet<PortState> Restless,
    ImmutableDictionary<VmEndpoint, ImmutableSortedSet<UsbPort>> ByVm,
    int Attached,
    int Blocked
)
{
    private static readonly ImmutableSortedSet<UsbPort> NoPorts = ImmutableSortedSet.Create(UsbPort.TreeOrder);

    public static PortIndex Empty { get; } = new(ImmutableSortedSet.Create(PortState.TreeOrder), [], 0, 0);

    public ImmutableSortedSet<UsbPort> In(VmEndpoint vm) => ByVm.GetValueOrDefault(vm, NoPorts);

    public PortIndex After(PortState before, PortState after)
    {
        var port = after.Port;
        var byVm = ByVm;
        foreach (var vm in before.Guests.Concat(after.Guests).Select(guest => guest.Vm))
        {
            byVm = byVm.SetItem(vm, after.HasGuestIn(vm) ? In(vm).Add(port) : In(vm).Remove(port));
        }

        return new PortIndex(
            IsRestless(after) ? Restless.Remove(before).Add(after) : Restless.Remove(before),
            byVm,
            Attached + CountAttached(after) - CountAttached(before),
            Blocked + CountBlocked(after) - CountBlocked(before)
        );
    }

    private static bool IsRestless(PortState port) =>
        port.LookAgainAt is not null
        || !port.Wishes.IsEmpty
        || port.Device?.Refusal is not null
        || (port.Device?.Target is not null && !port.WorksInTarget);

    private static int CountAttached(PortState port) => port.Device?.Status?.State == ReportedState.Attached ? 1 : 0;

    private static int CountBlocked(PortState port) => port.Device?.Status?.IsBlocked == true ? 1 : 0;
}
