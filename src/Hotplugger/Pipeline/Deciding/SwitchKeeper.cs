using System.Collections.Immutable;
using Hotplugger.Config;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Pipeline.Moving;
using Hotplugger.Pipeline.Ports;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline.Deciding;

/// <summary>Carries out what <see cref="SwitchRules"/> decide and users ask for, and announces each place at which the switch comes to rest.</summary>
internal static class SwitchKeeper
{
    private const string Host = SwitchConfig.Host;

    private static readonly TimeSpan AnswerLimit = TimeSpan.FromSeconds(3);
    private static readonly TimeSpan WakeLimit = TimeSpan.FromSeconds(10);

    public static void Begin(Round round, Command command)
    {
        if (command is Command.Chord && IsMoving(round))
        {
            MoveKeeper.End(round, command, Outcome.Superseded);
            return;
        }

        var places = command is Command.Switch { Place: { } place }
            ? [place]
            : SwitchRules.PlacesAfter(round.Switch.Place ?? Host, round.Scene.Config);
        DropSearch(round);
        Set(round, new Search(command, command.Cause, [.. places]));
    }

    /// <summary>For a newer command that decides on its sockets.</summary>
    public static void DropSearch(Round round)
    {
        MoveKeeper.End(round, round.Switch.Search?.Command, Outcome.Superseded);
        Set(round, null);
    }

    public static void Hear(Round round, KnownVm vm, Report report)
    {
        if (round.Switch.Search is not { } search || search.Awaited != vm.Name)
        {
            return;
        }

        if (search.Inquiry == Inquiry.Asked && report.Step is Step.Ask)
        {
            Set(round, search with { Inquiry = Inquiry.Answered });
        }
        else if (search.Inquiry == Inquiry.Waking && report is { Step: Step.WakeGuest, Refusal: { } refusal })
        {
            Set(round, search.PassedOver($"{vm.Name} is asleep, and cannot be woken: {refusal.Reason}"));
        }
    }

    /// <summary>Call it before the ports settle, so that no device sets out for a VM that is not to get it.</summary>
    public static void Decide(Round round)
    {
        round.Switch = round.Switch with { EndOfStay = null };
        if (round.Scene.Config.Switch is not null)
        {
            ApplyRules(round, new SwitchRules(round.Ledger, round.Switch, round.Now));
        }

        while (round.Switch.Search is { } search)
        {
            Advance(round, search);
            if (round.Switch.Search == search)
            {
                return;
            }
        }
    }

    /// <summary>While it cannot be told where it is, as with its controller gone, the last answer holds.</summary>
    public static void Locate(Round round)
    {
        var state = round.Switch;
        if (round.Scene.Config.Switch is null)
        {
            round.Switch = new SwitchState();
            return;
        }

        var rules = new SwitchRules(round.Ledger, state, round.Now);
        if (rules.Locate() is { } place && place != state.Place)
        {
            state = state with
            {
                Place = place,
                Cause = round.Cause ?? Cause.Plugged,
                NewUntil = round.Now + SwitchRules.LongestPause,
            };
        }

        var position = round.Intent.Switch;
        string?[] names =
        [
            state.Place,
            position?.Place,
            state.Search?.Awaited,
            .. position?.Passed is null ? [] : rules.Claimants.Select(vm => vm.Name),
        ];
        ImmutableArray<string> watched = [.. names.OfType<string>().Distinct()];
        var toPoll = watched
            .Except(state.Watched)
            .Select(round.Scene.Named)
            .OfType<KnownVm>()
            .Where(vm => vm.HidesPauses);
        round.Effects.AddRange(toPoll.Select(vm => new Effect.Wake(vm.Id)));
        round.Switch = state with
        {
            Lead = rules.Lead,
            Watched = watched.SequenceEqual(state.Watched) ? state.Watched : watched,
        };
    }

    /// <summary>Where it ends is announced, and not where it passes.</summary>
    public static void Announce(Round round)
    {
        var state = round.Switch;
        if (state.Place is not { } place || place == state.Announced)
        {
            return;
        }

        if (state.Announced is { } from)
        {
            if (
                IsMoving(round)
                || round.Moves.Any(pending => pending.Move.Touches(round.Scene.Matcher.SwitchPorts, round.Scene))
            )
            {
                return;
            }

            var notice = new Notice(
                NoticeKind.Switched,
                $"Switched from {from} to {place}: {state.Cause.Text}",
                place == Host ? null : place
            );
            round.Tell(notice with { From = from, Reason = state.Cause.Reason });
        }

        round.Switch = state with { Announced = place };
    }

    private static bool IsMoving(Round round) =>
        round.Switch.Search is not null || round.Moves.Any(pending => pending.Move.Position is not null);

    private static void Set(Round round, Search? search) => round.Switch = round.Switch with { Search = search };

    private static void ApplyRules(Round round, SwitchRules rules)
    {
        string place = round.Switch.Place ?? Host;
        var position = round.Intent.Switch;
        var vm = round.Scene.Named(place);

        // A move into a VM that has ended fails by itself, and takes the switch back to where it was.
        if (vm?.Readiness is Readiness.Gone && round.Moves.Any(pending => pending.Move.Filled?.Endpoint == vm.Id))
        {
            return;
        }

        // If only a VM's ports had put it there, the new config says where it is, as in the same VM by another name.
        if (vm is null && position?.Place != place)
        {
            place = Host;
        }

        if (rules.EndOfStay(place) <= round.Now)
        {
            MoveOn(round, place, rules);
            return;
        }

        var next = rules.After(position);
        if (!ReferenceEquals(next, position))
        {
            round.Intent = MovePlans.KeepingDisks(round.Intent with { Switch = next }, round.Ledger);
        }

        round.Switch = round.Switch with
        {
            EndOfStay = Clock.Earlier(rules.EndOfStay(place), rules.EndOfStay(next?.Place)),
        };
    }

    /// <summary>The host gets the devices at once, as the search for an heir can take seconds, and can fail.</summary>
    private static void MoveOn(Round round, string place, SwitchRules rules)
    {
        round.Cause = round.Scene.Named(place) switch
        {
            null => Cause.Config,
            { Readiness: Readiness.Gone } => Cause.Stopped(place),
            var vm => new Cause(Reason.VmPaused, vm.Condition),
        };
        MoveKeeper.Start(round, MovePlans.ToPosition(rules.FallenBack, command: null, round.Scene));
        if (round.Switch.Search?.Command is null)
        {
            var heirs = SwitchRules.Heirs(place, round.Scene.Config).Except(round.Intent.ByHand.DetachedVms);
            Set(round, new Search(Command: null, round.Cause, [.. heirs]));
        }
    }

    private static void Advance(Round round, Search search)
    {
        if (WhyOver(round, search) is { } problem)
        {
            Set(round, null);
            if (search.Command is not null)
            {
                MoveKeeper.End(round, search.Command, new Outcome.Failed(problem));
            }

            return;
        }

        string place = search.Places[0];
        if (place != Host && Inquire(round, search, round.Scene.Named(place)) is { } next)
        {
            Set(round, next);
            return;
        }

        var move = MovePlans.ToPosition(new SwitchPosition(place), search.Command, round.Scene);
        if (MovePlans.WhyHopeless(move, round.Ledger) is { } reason)
        {
            Set(round, search.PassedOver(reason));
            return;
        }

        Set(round, null);
        round.Cause = search.Cause;
        MoveKeeper.Start(round, move, search with { Deadline = null });
    }

    private static string? WhyOver(Round round, Search search)
    {
        if (round.Scene.Config.Switch is null)
        {
            return "the config has no switch; set one up with 'hotplugger assign VM --switch'";
        }

        if (round.Scene.Matcher.SwitchPorts.Count == 0)
        {
            return "none of the switch's sockets is there now; see 'hotplugger doctor'";
        }

        string reasons = string.Join("; ", search.Reasons.DefaultIfEmpty("there is no VM to switch to"));
        return search.Places.IsEmpty ? $"{reasons}; the switch stays at {round.Switch.Place ?? Host}" : null;
    }

    /// <summary>Returns how the search goes on, or null if the VM can use the devices.</summary>
    private static Search? Inquire(Round round, Search search, KnownVm? vm)
    {
        if (vm is null || vm.Readiness is Readiness.Gone or Readiness.Silent)
        {
            return search.PassedOver(vm?.Condition ?? $"{search.Places[0]} is not in the config");
        }

        bool isToWake = search.Command is not null && vm.Readiness is Readiness.Paused { Cause: PauseCause.Asleep };
        bool isLate = search.Deadline <= round.Now;
        switch (search.Inquiry)
        {
            case Inquiry.None:
                round.Effects.Add(new Effect.Wake(vm.Id));
                return search with { Inquiry = Inquiry.ToAsk, Deadline = round.Now + AnswerLimit };
            case Inquiry.ToAsk or Inquiry.Asked:
                return isLate ? search.PassedOver($"{vm.Name} does not answer") : search;
            case Inquiry.Answered when isToWake:
                round.Effects.Add(new Effect.Wake(vm.Id));
                return search with { Inquiry = Inquiry.ToWake, Deadline = round.Now + WakeLimit };
            case Inquiry.ToWake or Inquiry.Waking when isToWake:
                return isLate ? search.PassedOver($"{vm.Name} is asleep, and did not wake") : search;
            default:
                return vm.Readiness is Readiness.Ready ? null : search.PassedOver(vm.Condition);
        }
    }
}
