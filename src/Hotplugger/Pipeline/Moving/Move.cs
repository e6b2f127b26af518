using Hotplugger.Pipeline.Matching;
using Hotplugger.Pipeline.Records;
using Hotplugger.Usb;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline.Moving;

/// <param name="Obstacle">What is in the way just now, if anything.</param>
/// <param name="Delay">The longest <c>delay</c> that a device may be sitting out.</param>
internal sealed record Progress(bool IsDone, string? Obstacle, TimeSpan Delay);

/// <summary>A change of the intent, and the devices that are to follow it.</summary>
/// <param name="Sockets">Those that it decides on. A newer move on any of them supersedes it.</param>
internal sealed record Move(IReadOnlyList<UsbPort> Sockets, Func<Intent, Intent> Change)
{
    /// <summary>Set for a switch, which has whichever sockets the config gives it, also after a reload.</summary>
    public string? SwitchPlace { get; init; }

    /// <summary>The VM that the devices must end up in.</summary>
    public TrackedVm? Filled { get; init; }

    /// <summary>The VM that must end up with none.</summary>
    public TrackedVm? Emptied { get; init; }

    /// <summary>It decides on no socket, so it supersedes no other move.</summary>
    public bool IsReplug { get; init; }

    /// <summary>If it fails, its sockets go back to where they were. Otherwise the daemon keeps trying.</summary>
    public bool IsAllOrNothing { get; init; }

    public IReadOnlyList<UsbPort> SocketsIn(Ledger ledger) =>
        SwitchPlace is null ? Sockets : ledger.Matcher.SwitchPorts;

    public List<TrackedDevice> DevicesIn(Ledger ledger) =>
        [.. SocketsIn(ledger).SelectMany(ledger.Below).Distinct().Where(device => !device.Usb.IsHub)];

    public bool Touches(IEnumerable<UsbPort> ports, Ledger ledger)
    {
        bool Covers(UsbPort above, UsbPort below) => ledger.Topology.Covering(below).Contains(above);

        return ports.Any(port => SocketsIn(ledger).Any(own => Covers(own, port) || Covers(port, own)));
    }

    /// <summary>Puts back what it has changed, and leaves what other moves have done meanwhile.</summary>
    public Intent Undo(Intent now, Intent before, Ledger ledger)
    {
        var byHand = now.ByHand;
        foreach (var port in Sockets)
        {
            var others = byHand.Without(port, ledger.Topology);
            byHand = others with { Ports = [.. others.Ports, .. before.ByHand.On(port, ledger.Topology)] };
        }

        return new Intent(byHand, SwitchPlace is null ? now.Switch : before.Switch);
    }

    public Progress Check(Ledger ledger)
    {
        if (Emptied?.Readiness is Readiness.Silent)
        {
            return new Progress(IsDone: false, Emptied.Condition, TimeSpan.Zero);
        }

        if (Filled?.IsRetiring == true)
        {
            return new Progress(IsDone: false, $"{Filled.Name} has left the config", TimeSpan.Zero);
        }

        var pending = DevicesIn(ledger).FindAll(device => !HasArrived(device));
        bool isEmptied = Emptied is null || (Emptied.Entries.Count == 0 && Emptied.Readiness is not Readiness.Unknown);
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
