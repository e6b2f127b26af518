using Hotplugger.Usb;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline;

/// <summary>The names are public, in the tools' output.</summary>
internal enum DeviceState { Host, Waiting, Attaching, Attached, Detaching, NoRoom, Busy, Unauthorized, Failed, Flapping }

/// <summary>Where a device stands. Every state but <see cref="DeviceState.Attached"/> has a reason.</summary>
internal sealed record DeviceStatus(DeviceState State, string? Vm, string? Reason)
{
    /// <summary>It should be in a running VM, and something is in the way.</summary>
    public bool IsBlocked => State >= DeviceState.NoRoom;

    public static DeviceStatus Of(Slot slot)
    {
        if (slot.Target is { } owner && owner.Held.GetValueOrDefault(slot.Key) is { Stage: Stage.Live } holding)
            return new(DeviceState.Attached, owner.Name, holding.Remark);

        if (slot.Holders.Find(guest => guest != slot.Target) is { } other)
        {
            string? obstacle = other.State == VmState.Stalled ? $"{other.Name} {other.Reason}" : other.Held[slot.Key].Stuck?.Reason;
            return obstacle is null
                ? new(DeviceState.Detaching, other.Name, "it is being taken out")
                : new(DeviceState.Waiting, other.Name, $"it cannot leave {other.Name} yet: {obstacle}");
        }

        if (slot.Target is not { } target)
        {
            return slot.Candidates is not [var first, ..] ? new(DeviceState.Host, null, slot.Claim.Rule)
                : slot.IsUndecided ? new(DeviceState.Attaching, first.Name, "connecting to the VM")
                : new(DeviceState.Waiting, first.Name, string.Join("; ", slot.Candidates.Select(guest => $"{guest.Name} {guest.Reason}"))
                    + (first.View.IsFault ? "" : $"; the device follows when {(slot.Candidates.Count > 1 ? "one" : "it")} starts"));
        }

        if (target.Held.GetValueOrDefault(slot.Key) is { Fault: { } fault } dead
            && (target.State == VmState.Stalled ? $"{target.Name} {target.Reason}" : dead.Stuck?.Reason) is { } hindrance)
        {
            return new(DeviceState.Waiting, target.Name, $"it stopped working ({fault.Cause}), and cannot be plugged anew yet: {hindrance}");
        }

        if (target.State == VmState.Stalled) return new(DeviceState.Waiting, target.Name, $"{target.Name} {target.Reason}");
        if (slot.Refusal is { } refusal) return new(StateOf(refusal.Kind), target.Name, refusal.Reason);
        if (slot.History.Trouble is { } trouble) return new(slot.History.IsFlapping ? DeviceState.Flapping : DeviceState.Failed, target.Name, trouble);
        return new(DeviceState.Attaching, target.Name, target.Config.Delay > TimeSpan.Zero ? $"'delay' is {target.Config.Delay.TotalSeconds} s" : "it is being handed over");
    }

    private static DeviceState StateOf(RefusalKind kind) => kind switch
    {
        RefusalKind.NoRoom => DeviceState.NoRoom,
        RefusalKind.Busy => DeviceState.Busy,
        RefusalKind.Unauthorized => DeviceState.Unauthorized,
        _ => DeviceState.Waiting,
    };
}
