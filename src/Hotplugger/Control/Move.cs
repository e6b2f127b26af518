using Hotplugger.Pipeline.Matching;
using Hotplugger.Pipeline.Records;
using Hotplugger.Vms;

namespace Hotplugger.Control;

/// <param name="Obstacle">What is in the way just now, if anything.</param>
/// <param name="Delay">The longest <c>delay</c> that a device may be sitting out.</param>
internal sealed record Progress(bool IsDone, string? Obstacle, TimeSpan Delay);

/// <summary>A change of the overrides, and the devices that are to follow it.</summary>
internal sealed record Move(Overrides Overrides, List<TrackedDevice> Devices)
{
    /// <summary>The VM that the devices must end up in.</summary>
    public TrackedVm? Filled { get; init; }

    /// <summary>The VM that must end up with none.</summary>
    public TrackedVm? Emptied { get; init; }

    /// <summary>What to go back to if the move fails.</summary>
    public Overrides? Undo { get; init; }

    public IEnumerable<TrackedDevice> StillPlugged(Ledger ledger) =>
        Devices.Where(device => ledger.Find(device.Key) == device && !device.Usb.IsHub);

    public Progress Check(Ledger ledger)
    {
        if (Emptied?.State == VmState.Stalled)
        {
            return new Progress(IsDone: false, Emptied.Condition, TimeSpan.Zero);
        }

        List<TrackedDevice> pending = [.. StillPlugged(ledger).Where(device => !HasArrived(device))];
        bool isEmptied = Emptied is null || (Emptied.Entries.Count == 0 && Emptied.State != VmState.Unknown);
        var stuck = pending.Find(device => IsStuck(device, ledger));
        string? obstacle = stuck is null ? null : $"{stuck.Named}: {stuck.Status?.Reason}";
        var delay = pending.Max(device => (TimeSpan?)device.Delay) ?? TimeSpan.Zero;
        return new Progress(pending.Count == 0 && isEmptied, obstacle, delay);
    }

    private bool HasArrived(TrackedDevice device)
    {
        if (device.Status?.State == ReportedState.Attached)
        {
            return true;
        }

        bool isAtRest = device.State.Custody is Custody.Host or Custody.Reserved;
        bool isWantedNowhere = device.Target is null && !device.IsUndecided;

        // An excluded device stays behind, and that is no failure.
        return isAtRest && isWantedNowhere && (Filled is null || device.Owners.Count == 0);
    }

    private bool IsStuck(TrackedDevice device, Ledger ledger)
    {
        if (device.Status?.State != ReportedState.Waiting)
        {
            return device.Status?.IsBlocked == true;
        }

        // One that waits for a VM that is off, on its way back to the host, is not stuck.
        return device.State.Holder is not null
            || device.Target is not null
            || Filled is not null
            || ledger.WaitOf(device.Port) is not null;
    }
}
