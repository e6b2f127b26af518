using Hotplugger.Config;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Pipeline.Records;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline.Moving;

/// <summary>Carries out what <see cref="SwitchRules"/> decide and users ask for, and announces each place at which the switch comes to rest.</summary>
internal sealed class SwitchKeeper(Ledger ledger, MovePlans plans, PendingMoves moves, Announcer announcer)
{
    private const string Host = SwitchConfig.Host;

    private Errand? _errand;
    private string? _announced;
    private TimeSpan? _endOfStay;

    /// <summary>Where it was seen last, and why it went there.</summary>
    private (string? Place, Cause Cause) _lastChange = (null, Cause.Config);

    public SwitchWhereabouts Whereabouts { get; } = new(ledger);

    public TimeSpan? NextDue => Clock.Earlier(_errand?.Search.NextDue, _endOfStay);

    public bool IsMoving => _errand is not null || moves.HasSwitch;

    private string Place => Whereabouts.Place ?? Host;

    /// <param name="place">Null for the next that can use the devices.</param>
    public void Switch(string? place, Action<Outcome> ended)
    {
        if (WhyNoSwitch() is { } problem)
        {
            ended(new Outcome.Failed(problem));
            return;
        }

        var places = place is null ? SwitchRules.PlacesAfter(Place, ledger.Config) : [place];
        Begin(new Errand(new SwitchSearch(ledger, places, isAsked: true), ledger.Cause, ended));
    }

    /// <summary>For a newer command that decides on its sockets.</summary>
    public void DropSearch()
    {
        var dropped = _errand;
        _errand = null;
        dropped?.Search.Cancel();
        dropped?.Ended(Outcome.Superseded);
    }

    /// <summary>Call it before the planner settles a change, so that no device sets out for a VM that is not to get it.</summary>
    public void Decide()
    {
        _endOfStay = null;
        if (ledger.Config.Switch is not null)
        {
            ApplyRules(Whereabouts.GatherFacts());
        }

        AdvanceSearch();
    }

    /// <summary>Where it ends is announced, and not where it passes.</summary>
    public void Announce()
    {
        string? place = Whereabouts.Place;
        if (place != _lastChange.Place)
        {
            _lastChange = (place, ledger.Cause);
        }

        bool isOnItsWay = IsMoving || moves.Touch(ledger.Matcher.SwitchPorts);
        if (place == _announced || (isOnItsWay && _announced is not null))
        {
            return;
        }

        if (_announced is not null && place is not null)
        {
            announcer.Switched(_announced, place, _lastChange.Cause);
        }

        _announced = place;
    }

    private string? WhyNoSwitch()
    {
        if (ledger.Config.Switch is null)
        {
            return "the config has no switch; set one up with 'hotplugger assign VM --switch'";
        }

        return ledger.Matcher.SwitchPorts.Count == 0
            ? "none of the switch's sockets is there now; see 'hotplugger doctor'"
            : null;
    }

    private void ApplyRules(SwitchFacts facts)
    {
        string place = Place;
        var position = ledger.Intent.Switch;
        Watch([
            place,
            position?.Place,
            _errand?.Search.Awaited?.Name,
            .. position?.Passed is null ? [] : facts.Claimants,
        ]);

        // A move into a VM that has ended fails by itself, and takes the switch back to where it was.
        if (moves.Fill(place) && facts.Vms.GetValueOrDefault(place)?.Readiness is Readiness.Gone)
        {
            return;
        }

        // If only a VM's ports had put it there, the new config says where it is, as in the same VM by another name.
        if (!facts.Vms.ContainsKey(place) && position?.Place != place)
        {
            place = Host;
        }

        if (SwitchRules.EndOfStay(place, facts) <= facts.Now)
        {
            MoveOn(place, facts);
            return;
        }

        var next = SwitchRules.After(position, facts);
        if (!ReferenceEquals(next, position))
        {
            ledger.SetIntent(ledger.Intent with { Switch = next });
        }

        _endOfStay = Clock.Earlier(
            SwitchRules.EndOfStay(place, facts),
            SwitchRules.EndOfStay(next?.Place ?? Host, facts)
        );
    }

    private void Watch(string?[] names)
    {
        foreach (var vm in ledger.Vms)
        {
            bool matters = names.Contains(vm.Name);
            if (matters && !vm.MattersToSwitch && vm.HidesPauses)
            {
                vm.Wake.Send();
            }

            vm.MattersToSwitch = matters;
        }
    }

    /// <summary>The host gets the devices at once, as the search for an heir can take seconds, and can fail.</summary>
    private void MoveOn(string place, SwitchFacts facts)
    {
        ledger.Cause = facts.Vms.GetValueOrDefault(place)?.Readiness switch
        {
            null => Cause.Config,
            Readiness.Gone => Cause.Stopped(place),
            var readiness => new Cause(Reason.VmPaused, $"{place} {readiness.Why}"),
        };
        moves.Start(plans.Switch(SwitchRules.FallenBack(facts)), WarnOfFailure);
        if (_errand?.Search.IsAsked != true)
        {
            TryHeirs(SwitchRules.Heirs(place, ledger.Config).Except(ledger.Intent.ByHand.DetachedVms), ledger.Cause);
        }
    }

    private void TryHeirs(IEnumerable<string> heirs, Cause cause) =>
        Begin(new Errand(new SwitchSearch(ledger, heirs, isAsked: false), cause, _ => { }));

    private void Begin(Errand errand)
    {
        DropSearch();
        _errand = errand;
    }

    private void AdvanceSearch()
    {
        if (_errand is not var (search, cause, ended))
        {
            return;
        }

        string? problem = WhyNoSwitch();
        string? place = problem is null ? search.Advance() : null;
        if (place is not null)
        {
            _errand = null;
            ledger.Cause = cause;
            Go(place, search.IsAsked ? ended : outcome => AfterHeir(outcome, search, cause));
        }
        else if (problem is not null || search.IsExhausted)
        {
            _errand = null;
            search.Cancel();
            ended(new Outcome.Failed(problem ?? $"{search.Reasons}; the switch stays at {Place}"));
        }
    }

    private void Go(string place, Action<Outcome> ended)
    {
        var move = plans.Switch(new SwitchPosition(place));
        if (plans.WhyHopeless(move) is { } reason)
        {
            ended(new Outcome.Failed(reason));
            return;
        }

        moves.Start(move, ended);
    }

    private void AfterHeir(Outcome outcome, SwitchSearch search, Cause cause)
    {
        WarnOfFailure(outcome);
        if (outcome is Outcome.Failed { IsSuperseded: false } && _errand is null)
        {
            TryHeirs(search.Rest, cause);
        }
    }

    /// <summary>For a switch that has no caller to tell.</summary>
    public void WarnOfFailure(Outcome outcome)
    {
        if (outcome is Outcome.Failed { IsSuperseded: false } failed)
        {
            announcer.Warn($"Cannot switch: {failed.Reason}");
        }
    }

    private sealed record Errand(SwitchSearch Search, Cause Cause, Action<Outcome> Ended);
}
