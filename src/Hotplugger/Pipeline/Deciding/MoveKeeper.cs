using Hotplugger.Pipeline.Moving;
using Hotplugger.Pipeline.Ports;

namespace Hotplugger.Pipeline.Deciding;

/// <summary>
/// Starts moves, none of which waits for another: a move changes the intent, and the ports do the rest. This looks
/// on, to tell whoever asked how it ended, and to undo what has failed.
/// </summary>
internal static class MoveKeeper
{
    private static readonly TimeSpan Limit = TimeSpan.FromSeconds(90);

    /// <summary>An obstacle that lasts less is no failure: the daemon's next try may get through.</summary>
    private static readonly TimeSpan Grace = TimeSpan.FromSeconds(1.5);

    /// <param name="quiet">The ports whose disks may leave their VMs at once.</param>
    public static void Begin(Round round, Command command, List<PortState> quiet)
    {
        round.Cause = command.Cause;
        if (command is Command.Switch or Command.Chord)
        {
            SwitchKeeper.Begin(round, command);
            return;
        }

        if (command is Command.Replug { IsByPower: true } replug)
        {
            round.Send(round.Ledger.Below(replug.Port), new PortEvent.PowerCycled());
            End(round, command, new Outcome.Done([]));
            return;
        }

        var move = MovePlans.Of(command, round.Ledger);
        string? problem = move is null ? "its VM has left the config" : MovePlans.WhyHopeless(move, round.Ledger);
        if (move is null || problem is not null)
        {
            End(round, command, new Outcome.Failed($"{problem}"));
            return;
        }

        if (command is Command.Replug)
        {
            var ready = move.PortsIn(round.Ledger)
                .Where(port => port.Device?.Usb.StaysPut == false || quiet.Contains(port));
            round.Send(ready, new PortEvent.Recalled(command.Cause));
        }
        else if (command is Command.Reset { Port: null } || move.Touches(round.Scene.Matcher.SwitchPorts, round.Scene))
        {
            SwitchKeeper.DropSearch(round);
        }

        round.Send(quiet, new PortEvent.Released());
        Start(round, move);
    }

    /// <param name="search">The one that has found a switch's place.</param>
    public static void Start(Round round, Move move, Search? search = null)
    {
        foreach (var older in round.Moves.Where(pending => move.Supersedes(pending.Move, round.Scene)))
        {
            round.Moves = round.Moves.Remove(older);
            if (older.Move.IsAllOrNothing)
            {
                Undo(round, older);
            }

            End(
                round,
                older.Move.Command,
                older.Failure is { } failure ? failure with { Kind = FailureKind.Superseded } : Outcome.Superseded
            );
        }

        round.Moves = round.Moves.Add(new PendingMove(move, round.Intent, round.Now + Limit) { Search = search });
        round.Intent = MovePlans.IntentAfter(move, round.Ledger);
        round.Send(move.PortsIn(round.Ledger), new PortEvent.Moved());
    }

    /// <summary>Call it once the ports have settled.</summary>
    public static void Follow(Round round)
    {
        // After an undoing, the devices' states say nothing until the ports have had their turn again.
        var matcher = round.Scene.Matcher;
        foreach (var pending in round.Moves.TakeWhile(_ => round.Scene.Matcher == matcher))
        {
            Follow(round, pending);
        }
    }

    /// <param name="command">Null if the switch has moved by itself.</param>
    public static void End(Round round, Command? command, Outcome outcome)
    {
        if (command is not null)
        {
            round.Effects.Add(new Answer(command, outcome));
        }

        // These have no caller to tell.
        if (command is null or Command.Chord && outcome is Outcome.Failed { Kind: not FailureKind.Superseded } failed)
        {
            round.Warn($"Cannot switch: {failed.Reason}");
        }
    }

    private static void Follow(Round round, PendingMove pending)
    {
        var move = pending.Move;
        var progress = move.Check(round.Ledger);
        var next = pending with
        {
            FailsAt = progress.Obstacle is null ? null : pending.FailsAt ?? round.Now + Grace,
            GivesUpAt =
                progress.DelayedUntil > round.Now
                    ? Clock.Later(pending.GivesUpAt, progress.DelayedUntil + Limit)
                    : pending.GivesUpAt,
        };
        bool isBlocked = next.FailsAt <= round.Now;
        if (!progress.IsDone && !isBlocked && round.Now < next.GivesUpAt)
        {
            round.Moves = next == pending ? round.Moves : round.Moves.Replace(pending, next);
            return;
        }

        round.Moves = round.Moves.Remove(pending);
        if (progress.IsDone)
        {
            var devices = move.PortsIn(round.Ledger).Select(port => port.Device).OfType<Plugged>();
            Outcome done = new Outcome.Done([.. devices.Select(device => device.Key)], move.Position?.Place);
            End(round, move.Command, pending.Failure ?? done);
            return;
        }

        Fail(
            round,
            pending,
            isBlocked
                ? $"{progress.Obstacle}"
                : $"the move has not ended after {Limit.TotalSeconds} s; see 'hotplugger status'"
        );
    }

    private static void Fail(Round round, PendingMove pending, string obstacle)
    {
        var move = pending.Move;
        if (!move.IsAllOrNothing)
        {
            End(round, move.Command, pending.Failure ?? new Outcome.Failed($"{obstacle}; the daemon keeps trying"));
            return;
        }

        round.Cause = Cause.Undone;
        Undo(round, pending);

        // Otherwise one VM that cannot take the keyboard would keep it from all that come after, and from the host.
        if (pending.Search is { Places.Length: > 1 } search && round.Switch.Search is null)
        {
            round.Warn($"The switch passes over {search.Places[0]}: {obstacle}");
            round.Switch = round.Switch with { Search = search.PassedOver(obstacle) };
            return;
        }

        // Its caller hears of it when the devices are back.
        var back = new PendingMove(
            move with
            {
                Filled = null,
                IsAllOrNothing = false,
            },
            round.Intent,
            round.Now + Limit
        );
        round.Moves = round.Moves.Add(back with { Failure = new Outcome.Failed($"{obstacle}. The move was undone") });
    }

    private static void Undo(Round round, PendingMove pending)
    {
        var intent = pending.Move.Undone(pending.Before, round.Scene);
        round.Intent = pending.Move.Position is null ? intent : MovePlans.KeepingDisks(intent, round.Ledger);
    }
}
