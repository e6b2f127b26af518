using Hotplugger.Config;
using Hotplugger.Usb;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline;

/// <summary>What an attacher last did, how that went, and what its VM looks like since.</summary>
/// <param name="Taken">Whether the step got as far as taking the device from the host.</param>
internal sealed record Report(Step? Step, Refusal? Refusal, bool Taken, VmView View, IReadOnlyDictionary<DeviceKey, DeviceFault> Faults);

/// <summary>
/// Takes an attacher's report into the table and answers with its next step. A device counts as held
/// from the moment an attach is handed out until a later report shows that the VM does not have it,
/// and that is what keeps it from ever being in two.
/// </summary>
internal sealed class Reconciler(PortTable table, Announcer announcer, TimeProvider time)
{
    public Step Exchange(Guest guest, Report report)
    {
        var affected = new HashSet<DeviceKey>();
        bool stateChanged = TakeState(guest, report.View);
        if (stateChanged && guest.Config.Reserve == Reserve.Running) table.Keeper.TendEmptyPorts();
        TakeOutcome(guest, report, affected);
        if (guest.IsUp) foreach (var (key, fault) in report.Faults) table.MarkDead(guest, key, fault);
        if (report.View.State != VmState.Stalled) TakeDevices(guest, report, affected);
        if (stateChanged) affected.UnionWith(guest.Claimed.Select(slot => slot.Key).Concat(guest.Held.Keys));

        // A device that is pulled during an attach makes it fail, which is not worth a warning.
        if (report is { Step: Step.Attach failed, Refusal: not null } && table.SlotOf(failed.Device.Key) is { } doubted) table.Verify(doubted);
        foreach (var slot in affected.Select(table.SlotOf).OfType<Slot>()) table.Settle(slot);

        var step = guest.NextStep(key => table.BelongsIn(guest, key), slot => table.WishesOf(slot, guest), time.Now());
        if (step is Step.Retire) table.Retire(guest);
        if (step is Step.Attach attach)
        {
            Hold(guest, attach.Device.Key, Stage.Pending);
            table.HistoryOf(attach.Device.Port).Tried(time.Now());
        }
        var working = guest.Held.Where(held => held.Value.Stage == Stage.Live).Select(held => table.SlotOf(held.Key));
        return step with { Working = [.. working.OfType<Slot>().Where(slot => slot.Target == guest).Select(slot => slot.Device.Usb)] };
    }

    private bool TakeState(Guest guest, VmView view)
    {
        if ((guest.State, guest.Reason) == (view.State, view.Reason)) return false;
        if (!guest.IsUp && view.State == VmState.Running) foreach (var slot in guest.Claimed) slot.History.Clear();
        announcer.Changing(guest, view);
        guest.View = view;
        return true;
    }

    private void TakeOutcome(Guest guest, Report report, HashSet<DeviceKey> affected)
    {
        if (report.Step is Step.Attach { Device.Key: var key })
        {
            affected.Add(key);
            var slot = table.SlotOf(key);
            slot?.IsDisturbed |= report.Taken;
            if (report.Refusal is { Kind: not RefusalKind.Failed } refusal)
            {
                if (slot?.Target == guest) slot.PutOff(refusal, time.Now());
                return;
            }
            slot?.ClearRefusal();
            if (report.Refusal is not null && guest.IsUp) table.HistoryOf(key.Port).Failed(report.Refusal.Reason, time.Now());
        }
        else if (report.Step is Step.Detach detach)
        {
            affected.Add(detach.Key);
            // Also after a success, in case the VM goes on listing the device.
            guest.Held[detach.Key].Stuck = (report.Refusal?.Reason ?? "the VM has not let go of it", time.Now() + Backoff.Poll);
            foreach (var slot in report.Refusal is null ? guest.Claimed : []) slot.Hurry();
        }
    }

    private void TakeDevices(Guest guest, Report report, HashSet<DeviceKey> affected)
    {
        var listed = report.View.Devices.ToDictionary(device => device.Key);
        foreach (var key in listed.Keys.Union(guest.Held.Keys).ToList())
        {
            var found = listed.GetValueOrDefault(key);
            var holding = guest.Held.GetValueOrDefault(key);
            Stage? was = holding?.Stage, now = found is null ? null : found.IsLive && holding?.Fault is null ? Stage.Live : Stage.Dead;
            if (was == now) continue;

            affected.Add(key);
            holding ??= Hold(guest, key, Stage.Dead);
            (holding.Stage, holding.Remark) = (now ?? Stage.Dead, found?.Remark);
            var slot = table.SlotOf(key);
            if (now is null)
            {
                guest.Held.Remove(key);
                slot?.Holders.Remove(guest);
                if (was != Stage.Pending || report.Taken) slot?.WasLetGo = guest.State == VmState.Running;
            }

            if (now == Stage.Live)
            {
                slot?.ClearRefusal();
                slot?.IsBeingMended = false;
                slot?.BelongsToVms |= slot.Candidates.Contains(guest);
                if (slot is not null && found?.Address is { } address) table.GuestPorts.Remember(slot.Device.Socket, guest.Config, address);
                if (was == Stage.Pending) slot?.History.Attached(time.Now());
            }
            else if (slot?.Target == guest && guest.IsUp && slot.History.WasJustTried(time.Now())
                && (was == Stage.Live || (was == Stage.Pending && report is { Step: Step.Attach, Refusal: null })))
            {
                slot.History.Failed("the VM dropped it right after the attach; try 'guest_reset: off'", time.Now());
            }

            // A device that is found in the VM was attached by an earlier daemon, which said so.
            if (holding.Device is null) continue;
            if (was == Stage.Pending && now == Stage.Live) announcer.Attached(guest, holding.Device, holding.Remark);
            else if (was == Stage.Live) announcer.Detached(guest, holding.Device);
        }
    }

    private Holding Hold(Guest guest, DeviceKey key, Stage stage)
    {
        var slot = table.SlotOf(key);
        slot?.Holders.Add(guest);
        slot?.FreshUntil = TimeSpan.Zero;
        slot?.IsDisturbed |= stage != Stage.Pending;
        return guest.Held[key] = new Holding(stage, slot?.Device);
    }
}
