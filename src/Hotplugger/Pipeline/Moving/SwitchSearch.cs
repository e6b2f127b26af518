using Hotplugger.Config;
using Hotplugger.Pipeline.Records;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline.Moving;

/// <summary>The search for the first of some places that can use the switch's devices. Each VM is asked anew, as one that hangs sends no event.</summary>
/// <param name="isAsked">A user wants it, so a guest that sleeps is woken. Otherwise that is passed over.</param>
internal sealed class SwitchSearch(Ledger ledger, IEnumerable<string> places, bool isAsked)
{
    private static readonly TimeSpan AnswerLimit = TimeSpan.FromSeconds(3);
    private static readonly TimeSpan WakeLimit = TimeSpan.FromSeconds(10);

    private readonly Queue<string> _places = new(places);
    private readonly List<string> _reasons = [];
    private Inquiry? _inquiry;

    public bool IsAsked => isAsked;

    public bool IsExhausted => _places.Count == 0;

    /// <summary>The places that come after the one that was found.</summary>
    public IEnumerable<string> Rest => _places.Skip(1);

    public string Reasons => _reasons.Count > 0 ? string.Join("; ", _reasons) : "there is no VM to switch to";

    /// <summary>The VM whose answer it waits for.</summary>
    public TrackedVm? Awaited => _inquiry?.Vm;

    public TimeSpan? NextDue => _inquiry?.Deadline;

    /// <summary>Returns the place once it is found.</summary>
    public string? Advance()
    {
        while (_places.TryPeek(out string? place))
        {
            if (place == SwitchConfig.Host)
            {
                return place;
            }

            var readiness = Inquire(place);
            if (readiness is null)
            {
                return null;
            }

            Cancel();
            if (readiness is Readiness.Ready)
            {
                return place;
            }

            _reasons.Add($"{place} {readiness.Why}");
            _places.Dequeue();
        }

        return null;
    }

    public void Cancel()
    {
        _inquiry?.Vm.IsToBeWoken = false;
        _inquiry = null;
    }

    /// <summary>Null while the answer is to come.</summary>
    private Readiness? Inquire(string name)
    {
        if (ledger.Config.Find(name) is not { } config)
        {
            return new Readiness.Gone("is not in the config");
        }

        var vm = ledger.VmOf(config);
        if (vm.Readiness is Readiness.Gone or Readiness.Silent)
        {
            return vm.Readiness;
        }

        if (_inquiry?.Vm != vm)
        {
            _inquiry = new Inquiry(vm, vm.AskForReadiness(), ledger.Now + AnswerLimit, IsWaking: false);
        }

        if (vm.Answers < _inquiry.Question)
        {
            return _inquiry.Deadline <= ledger.Now ? new Readiness.Silent("does not answer") : null;
        }

        bool isAsleep = vm.Readiness is Readiness.Paused { Cause: PauseCause.Asleep };
        return isAsleep && isAsked ? Wake(_inquiry) : vm.Readiness;
    }

    /// <summary>Null while it may still wake.</summary>
    private Readiness.Silent? Wake(Inquiry inquiry)
    {
        var vm = inquiry.Vm;
        if (!inquiry.IsWaking)
        {
            _inquiry = inquiry with { Deadline = ledger.Now + WakeLimit, IsWaking = true };
            vm.IsToBeWoken = true;
            vm.WakeProblem = null;
            vm.Wake.Send();
            return null;
        }

        if (vm.WakeProblem is { } problem)
        {
            return new Readiness.Silent($"is asleep, and cannot be woken: {problem}");
        }

        return inquiry.Deadline <= ledger.Now ? new Readiness.Silent("is asleep, and did not wake") : null;
    }

    private sealed record Inquiry(TrackedVm Vm, int Question, TimeSpan Deadline, bool IsWaking);
}
