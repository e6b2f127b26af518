using System.Diagnostics.CodeAnalysis;
using System.Text.Json.Nodes;
using Hotplugger.Pipeline;
using Hotplugger.Vms;

namespace Hotplugger.Control;

/// <summary>Changes the overrides, and waits until the devices have followed.</summary>
[SuppressMessage("Design", "CA1001", Justification = "A SemaphoreSlim holds nothing to dispose unless its wait handle is used.")]
internal sealed class ManualMoves(Matcher matcher, Action<Overrides> remember, TimeProvider time)
{
    private static readonly TimeSpan Glance = TimeSpan.FromMilliseconds(20), Limit = TimeSpan.FromSeconds(90);

    /// <summary>An obstacle that lasts less is no failure: the daemon's next try may get through.</summary>
    private static readonly TimeSpan Grace = TimeSpan.FromSeconds(1.5);

    // One at a time, so that undoing one undoes no other.
    private readonly SemaphoreSlim _turn = new(1);

    public Task<JsonObject> AttachAsync(string portName, string vm) => MoveAsync(table =>
    {
        var (port, guest) = (Reports.Resolve(table, portName), Reports.GuestNamed(table, vm));
        var overrides = table.Overrides.With(port, vm, table.Topology);
        var slots = Reports.Below(table, port).FindAll(slot => !slot.Device.Usb.IsHub);
        var claims = new Claims(table.Config, table.Topology, overrides);

        // What is sure to fail is refused before any device leaves the VM that has it.
        if (slots.Count > 0 && guest.State is VmState.Off or VmState.Stalled) throw VarlinkException.Failed($"{vm} {guest.Reason}; nothing was changed");
        if (slots.Count > 0 && slots.TrueForAll(slot => claims.Of(slot.Device.Usb).Vms.Count == 0))
            throw VarlinkException.Failed($"{claims.Of(slots[0].Device.Usb).Rule}; nothing was changed");
        return new Move(overrides, slots, guest, Undo: table.Overrides);
    });

    public Task<JsonObject> DetachPortAsync(string portName) => MoveAsync(table =>
    {
        var port = Reports.Resolve(table, portName);
        return new Move(table.Overrides.With(port, null, table.Topology), Reports.Below(table, port));
    });

    public Task<JsonObject> DetachVmAsync(string vm) => MoveAsync(table =>
    {
        var guest = Reports.GuestNamed(table, vm);
        return new Move(table.Overrides.WithDetached(vm), [.. table.Slots.Where(slot => slot.Holders.Contains(guest))], Emptied: guest);
    });

    public Task<JsonObject> ResetAsync(string? portName) => MoveAsync(table =>
    {
        if (portName is not null && Reports.Resolve(table, portName) is var port) return new Move(table.Overrides.Without(port, table.Topology), Reports.Below(table, port));
        var claims = new Claims(table.Config, table.Topology);
        return new Move(Overrides.None, [.. table.Slots.Where(slot => claims.Of(slot.Device.Usb).Rule != slot.Claim.Rule)]);
    });

    public Task<JsonObject> ReplugAsync(string portName) => MoveAsync(table =>
    {
        var port = Reports.Resolve(table, portName);
        var plugged = Reports.Below(table, port).FindAll(slot => !slot.Device.Usb.IsHub);
        if (plugged.Count == 0) throw VarlinkException.Failed($"nothing is plugged into {table.Topology.NameOf(port)}; 'hotplugger status' lists the devices");
        var slots = plugged.FindAll(slot => slot.Target is not null);
        if (slots.Count == 0) throw VarlinkException.Failed($"{plugged[0].Device} is in no VM: {plugged[0].Status?.Reason}");
        foreach (var slot in slots)
        {
            if (slot.Target is { } guest) table.MarkDead(guest, slot.Key, DeviceFault.Replug);
        }
        return new Move(table.Overrides, slots);
    });

    private async Task<JsonObject> MoveAsync(Func<PortTable, Move> plan)
    {
        await _turn.WaitAsync();
        try
        {
            var move = await matcher.AskAsync(table =>
            {
                var planned = plan(table);
                foreach (var slot in planned.Slots) slot.History.Clear();
                Apply(table, planned.Overrides);
                return planned;
            });
            if (await AwaitAsync(move) is not { } obstacle) return await matcher.AskAsync(table => new JsonObject { ["devices"] = Reports.Devices(move.Present(table)) });
            if (move.Undo is null) throw VarlinkException.Failed($"{obstacle}; the daemon keeps trying");

            await matcher.TellAsync(table => Apply(table, move.Undo));
            await AwaitAsync(new Move(move.Undo, move.Slots));
            throw VarlinkException.Failed($"{obstacle}. The attach was undone");
        }
        finally
        {
            _turn.Release();
        }
    }

    private void Apply(PortTable table, Overrides overrides)
    {
        table.Override(overrides);
        remember(overrides);
    }

    /// <summary>Returns the obstacle, or null once the move is done.</summary>
    private async Task<string?> AwaitAsync(Move move)
    {
        TimeSpan start = time.Now(), clear = start;
        while (true)
        {
            var (isDone, obstacle, delay) = await matcher.AskAsync(move.Progress);
            if (isDone) return null;
            if (obstacle is null) clear = time.Now();
            if (time.Now() - clear > Grace) return obstacle;
            if (time.Now() - start > Limit + delay) return $"the move has not ended after {Limit.TotalSeconds} s; see 'hotplugger status'";
            await Task.Delay(Glance, time);
        }
    }

    /// <param name="Filled">The VM that the devices must end up in.</param>
    /// <param name="Emptied">The VM that must end up with none.</param>
    /// <param name="Undo">What to go back to if the move fails.</param>
    private sealed record Move(Overrides Overrides, List<Slot> Slots, Guest? Filled = null, Guest? Emptied = null, Overrides? Undo = null)
    {
        public IEnumerable<Slot> Present(PortTable table) => Slots.Where(slot => table.SlotOf(slot.Key) == slot && !slot.Device.Usb.IsHub);

        public (bool IsDone, string? Obstacle, TimeSpan Delay) Progress(PortTable table)
        {
            if (Emptied is { State: VmState.Stalled }) return (false, $"{Emptied.Name} {Emptied.Reason}", default);
            var pending = Present(table).Where(slot => !HasArrived(slot)).ToList();
            var stuck = pending.Find(slot => slot.Status is { IsBlocked: true } || (slot.Status?.State == DeviceState.Waiting && (slot.Holders.Count > 0 || (slot.Target ?? Filled) is not null)));
            return (
                pending.Count == 0 && Emptied is null or { Held.Count: 0, State: not VmState.Unknown },
                stuck is null ? null : $"{stuck.Device}: {stuck.Status?.Reason}",
                pending.Max(slot => slot.Target?.Config.Delay) ?? default);
        }

        private bool HasArrived(Slot slot) => slot.Status?.State == DeviceState.Attached
            || (slot is { Target: null, IsUndecided: false, Holders: [] } && (slot.IsReserved || !slot.IsDisturbed) && (Filled is null || slot.Candidates.Count == 0));
    }
}
