using Hotplugger.Pipeline.Matching;
using Hotplugger.Pipeline.Records;
using Hotplugger.Usb;

namespace Hotplugger.Pipeline.Moving;

/// <summary>
/// The moves whose devices are still on their way. None waits for another: a move only changes the intent, and the
/// planner does the rest. This looks on, to tell whoever asked how it ended, and to undo what has failed.
/// </summary>
internal sealed class PendingMoves(Ledger ledger)
{
    public static readonly TimeSpan Limit = TimeSpan.FromSeconds(90);

    /// <summary>An obstacle that lasts less is no failure: the daemon's next try may get through.</summary>
    private static readonly TimeSpan Grace = TimeSpan.FromSeconds(1.5);

    private readonly List<Pending> _pending = [];

    /// <summary>When one of them ends with no message.</summary>
    public TimeSpan? NextDue => _pending.Min(pending => Clock.Earlier(pending.GivesUpAt, pending.BlockedSince + Grace));

    public int Count => _pending.Count;

    public bool HasSwitch => _pending.Exists(pending => pending.Move.SwitchPlace is not null);

    public bool Touch(IReadOnlyList<UsbPort> ports) => _pending.Exists(pending => pending.Move.Touches(ports, ledger));

    public bool Fill(string? vm) => vm is not null && _pending.Exists(pending => pending.Move.Filled?.Name == vm);

    /// <param name="ended">Is called once, on the coordinator's task.</param>
    public void Start(Move move, Action<Outcome> ended)
    {
        foreach (var older in _pending.FindAll(pending => IsSuperseded(pending.Move, move)))
        {
            Supersede(older);
        }

        _pending.Add(new Pending(move, ledger.Intent, ended, ledger.Now));
        ledger.SetIntent(move.Change(ledger.Intent));
        foreach (var device in move.DevicesIn(ledger))
        {
            device.StartAfresh();
        }
    }

    /// <summary>Call it once the planner has settled each change.</summary>
    public void Follow()
    {
        int edition = ledger.IntentEdition;
        foreach (var pending in _pending.ToList())
        {
            // Then the devices' states say nothing until the planner has had its turn again.
            if (ledger.IntentEdition != edition)
            {
                return;
            }

            Follow(pending);
        }
    }

    private bool IsSuperseded(Move older, Move newer)
    {
        bool areBothSwitches = older.SwitchPlace is not null && newer.SwitchPlace is not null;
        bool emptiesItsVm = older.Filled is not null && older.Filled == newer.Emptied;
        bool sharesSockets = !newer.IsReplug && older.Touches(newer.SocketsIn(ledger), ledger);
        return areBothSwitches || emptiesItsVm || sharesSockets;
    }

    private void Supersede(Pending older)
    {
        _pending.Remove(older);
        if (older.Move.IsAllOrNothing)
        {
            ledger.SetIntent(older.Move.Undo(ledger.Intent, older.Before, ledger));
        }

        older.Ended(older.Failure is { } failure ? failure with { IsSuperseded = true } : Outcome.Superseded);
    }

    private void Follow(Pending pending)
    {
        var move = pending.Move;
        var progress = move.Check(ledger);
        pending.BlockedSince = progress.Obstacle is null ? null : pending.BlockedSince ?? ledger.Now;
        pending.Delay = progress.Delay > pending.Delay ? progress.Delay : pending.Delay;
        if (progress.IsDone)
        {
            End(pending, new Outcome.Done(move.DevicesIn(ledger).ConvertAll(device => device.Key), move.SwitchPlace));
        }
        else if (pending.BlockedSince + Grace <= ledger.Now)
        {
            Fail(pending, $"{progress.Obstacle}");
        }
        else if (pending.GivesUpAt <= ledger.Now)
        {
            Fail(pending, $"the move has not ended after {Limit.TotalSeconds} s; see 'hotplugger status'");
        }
    }

    private void Fail(Pending pending, string obstacle)
    {
        var move = pending.Move;
        if (!move.IsAllOrNothing)
        {
            End(pending, new Outcome.Failed($"{obstacle}; the daemon keeps trying"));
            return;
        }

        // Its caller hears of it when the devices are back.
        var back = move with { Filled = null, IsAllOrNothing = false };
        var failure = new Outcome.Failed($"{obstacle}. The move was undone");
        ledger.Cause = Cause.Undone;
        _pending.Remove(pending);
        _pending.Add(new Pending(back, ledger.Intent, pending.Ended, ledger.Now) { Failure = failure });
        ledger.SetIntent(move.Undo(ledger.Intent, pending.Before, ledger));
    }

    private void End(Pending pending, Outcome outcome)
    {
        _pending.Remove(pending);
        pending.Ended(pending.Failure ?? outcome);
    }

    private sealed class Pending(Move move, Intent before, Action<Outcome> ended, TimeSpan start)
    {
        public Move Move => move;

        public Intent Before => before;

        public Action<Outcome> Ended => ended;

        /// <summary>Set if this is the way back from a move that has failed.</summary>
        public Outcome.Failed? Failure { get; init; }

        public TimeSpan? BlockedSince { get; set; }

        public TimeSpan Delay { get; set; }

        public TimeSpan GivesUpAt => start + Limit + Delay;
    }
}
