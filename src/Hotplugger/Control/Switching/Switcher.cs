using Hotplugger.Config;
using Hotplugger.Pipeline;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Pipeline.Records;
using Hotplugger.Usb;
using Hotplugger.Vms;

namespace Hotplugger.Control.Switching;

/// <summary>Moves the switch when it is asked to or its VM has ended, and announces each change of its position once.</summary>
internal sealed class Switcher(Coordinator coordinator, ManualMoves moves, Action<Notice> notify, TimeProvider time)
    : IDisposable
{
    private const string Host = SwitchConfig.Host;

    private static readonly TimeSpan AnswerLimit = TimeSpan.FromSeconds(3);

    /// <summary>Nothing reads the keyboard in a paused VM, so no hotkey could fetch it. This outlasts a cold plug's pause.</summary>
    private static readonly TimeSpan LongestPause = TimeSpan.FromSeconds(8);

    private readonly SemaphoreSlim _turn = new(1);
    private readonly WakeSignal _wake = new();
    private Alarm? _alarm;

    // Only the coordinator's task touches these. The first is null while there is no switch, or its VMs have yet to report.
    private Resting? _last;
    private bool _isMoving;

    private volatile bool _isHotkeyPressed;

    /// <summary>Call it on the coordinator's task, after each change to the ledger.</summary>
    public void Observe(Ledger ledger)
    {
        if (!_isMoving && !IsStillAtLast(ledger))
        {
            _wake.Send();
        }
        else if (EndOfPatience(_last?.Position, ledger) is { } due)
        {
            _alarm ??= new Alarm(time, _wake.Send);
            _alarm.Set(due);
        }
    }

    public void Dispose() => _alarm?.Dispose();

    /// <summary>A chord during a switch is dropped, as its user cannot see yet where the keyboard will be.</summary>
    public void SwitchByHotkey()
    {
        if (_turn.CurrentCount > 0)
        {
            _isHotkeyPressed = true;
            _wake.Send();
        }
    }

    /// <param name="name">A VM's, "host", or null for the next that runs.</param>
    public Task<SwitchReply> SwitchAsync(string? name) =>
        InTurnAsync(async () =>
        {
            var (position, candidates) = await coordinator.AskAsync(ledger => Candidates(ledger, name));
            var reasons = new List<string>();
            foreach (string candidate in candidates)
            {
                if (await WhyNotAsync(candidate) is not { } reason)
                {
                    return await MoveAsync(candidate);
                }

                reasons.Add(reason);
            }

            string why = reasons.Count > 0 ? string.Join("; ", reasons) : "there is no VM to switch to";
            throw VarlinkException.Failed($"{why}; the switch stays at {position}");
        });

    public async Task RunAsync(CancellationToken stop)
    {
        while (true)
        {
            await _wake.WaitAsync(stop);
            try
            {
                bool isHotkey = Interlocked.Exchange(ref _isHotkeyPressed, false);
                await (isHotkey ? (Task)SwitchAsync(name: null) : InTurnAsync(CatchUpAsync));
            }
            catch (VarlinkException e)
            {
                notify(new(NoticeKind.Warning, $"Cannot switch: {e.Message}"));
            }
        }
    }

    private static (string Position, List<string> Candidates) Candidates(Ledger ledger, string? name)
    {
        if (ledger.Config.Switch is null)
        {
            throw VarlinkException.Failed("the config has no switch; set one up with 'hotplugger assign VM --switch'");
        }

        if (ledger.Matcher.SwitchPorts.Count == 0)
        {
            throw VarlinkException.Failed("none of the switch's sockets is there now; see 'hotplugger doctor'");
        }

        string position = SwitchPosition.Of(ledger);
        return (position, name is null ? SwitchPosition.After(position, ledger) : [name]);
    }

    /// <summary>Null unless that is a VM which is paused.</summary>
    private static TimeSpan? EndOfPatience(string? position, Ledger ledger) =>
        ledger.Config.Find(position) is { } vm ? ledger.VmOf(vm).PausedSince + LongestPause : null;

    private static Resting? Look(Ledger ledger)
    {
        if (ledger.Config.Switch is not { } config)
        {
            return null;
        }

        return new Resting(
            SwitchPosition.Of(ledger),
            config,
            ledger.Matcher.SwitchPorts,
            SwitchPosition.IsOverridden(ledger)
        );
    }

    private bool HasEnded(string position, Ledger ledger)
    {
        bool isOff = ledger.Config.Find(position) is { } vm && ledger.VmOf(vm).State == VmState.Off;
        return isOff || EndOfPatience(position, ledger) <= time.Now();
    }

    private bool IsStillAtLast(Ledger ledger)
    {
        if (ledger.Config.Switch is null)
        {
            return _last is null;
        }

        if (ledger.Vms.Any(vm => vm.State == VmState.Unknown))
        {
            return true;
        }

        var now = Look(ledger);
        return now is not null && now.IsSameAs(_last) && !HasEnded(now.Position, ledger);
    }

    /// <summary>One move at a time. Where it ends is announced, and not where it passes.</summary>
    private async Task<T> InTurnAsync<T>(Func<Task<T>> work)
    {
        await _turn.WaitAsync();
        try
        {
            await coordinator.AskAsync(BeginMove);
            return await work();
        }
        finally
        {
            await coordinator.AskAsync(EndMove);
            _turn.Release();
        }
    }

    private bool BeginMove(Ledger ledger)
    {
        _last ??= Look(ledger);
        _isMoving = true;
        return true;
    }

    private bool EndMove(Ledger ledger)
    {
        var now = Look(ledger);
        if (_last is { Position: var from } && now is { Position: var to } && from != to)
        {
            notify(new(NoticeKind.Switched, $"Switched from {from} to {to}", to == Host ? null : to) { From = from });
        }

        _last = now;
        _isMoving = false;
        return true;
    }

    /// <summary>Follows what has happened with no switch: a reload, or the end of the VM that had the sockets.</summary>
    private async Task<bool> CatchUpAsync()
    {
        if (await coordinator.AskAsync(HasOtherSockets))
        {
            await moves.ChangeAsync(WithSocketsTogether);
        }

        foreach (string heir in await coordinator.AskAsync(Heirs))
        {
            if (await WhyNotAsync(heir) is null && await TryMoveOnAsync(heir))
            {
                break;
            }
        }

        return true;
    }

    private bool HasOtherSockets(Ledger ledger) =>
        _last is { IsOverridden: true }
        && !ReferenceEquals(_last.Config, ledger.Config.Switch)
        && !_last.Ports.SequenceEqual(ledger.Matcher.SwitchPorts);

    /// <summary>A socket that has joined the switch goes where that is, and one that has left goes by the config again.</summary>
    private Overrides WithSocketsTogether(Ledger ledger)
    {
        var overrides = ledger.Overrides;
        var before = _last?.Ports ?? [];
        foreach (var port in before.Except(ledger.Matcher.SwitchPorts))
        {
            overrides = overrides.Without(port, ledger.Topology);
        }

        foreach (var port in ledger.Matcher.SwitchPorts.Except(before))
        {
            overrides = overrides.With(port, ledger.Config.Find(_last?.Position)?.Name, ledger.Topology);
        }

        return overrides;
    }

    /// <summary>Who is to get the sockets, best first. None unless their VM has ended.</summary>
    private List<string> Heirs(Ledger ledger)
    {
        // With no override, the position has already fallen back when its VM is found off.
        string? position = SwitchPosition.IsOverridden(ledger) ? SwitchPosition.Of(ledger) : _last?.Position;
        bool mustMoveOn = position is not null && ledger.Config.Switch is not null && HasEnded(position, ledger);
        return mustMoveOn ? [.. SwitchPosition.After($"{position}", ledger).Union([Host])] : [];
    }

    private async Task<bool> TryMoveOnAsync(string heir)
    {
        // An override would keep a VM that lists the sockets from getting them at its next start.
        if (
            await coordinator.AskAsync(ledger =>
                !SwitchPosition.IsOverridden(ledger) && SwitchPosition.Of(ledger) == heir
            )
        )
        {
            return true;
        }

        try
        {
            await MoveAsync(heir);
            return true;
        }
        catch (VarlinkException e)
        {
            notify(new(NoticeKind.Warning, $"Cannot switch to {heir}: {e.Message}"));
            return heir == Host;
        }
    }

    private async Task<SwitchReply> MoveAsync(string name)
    {
        var reply = await moves.SwitchAsync(name == Host ? null : name);
        return new SwitchReply(name, reply.Devices);
    }

    /// <summary>Null if it can take the sockets now.</summary>
    private async Task<string?> WhyNotAsync(string name)
    {
        if (name == Host)
        {
            return null;
        }

        var (record, condition) = await coordinator.AskAsync(ledger =>
        {
            var vm = Reports.VmNamed(ledger, name);
            return (vm, vm.State == VmState.Running ? null : vm.Condition);
        });
        if (condition is not null)
        {
            return condition;
        }

        using var limit = new CancellationTokenSource(AnswerLimit);
        string? reason = await record.RequestAsync("does not answer", AskAsync, limit.Token);
        return reason is null ? null : $"{name} {reason}";

        static async Task<string?> AskAsync(IVm vm, VmView view) =>
            view.State == VmState.Running ? await vm.WhyNotRunningAsync(default) : view.Reason;
    }

    /// <summary>The switch as it was when it last came to rest.</summary>
    private sealed record Resting(string Position, SwitchConfig Config, IReadOnlyList<UsbPort> Ports, bool IsOverridden)
    {
        public bool IsSameAs(Resting? other) =>
            other is not null
            && Position == other.Position
            && IsOverridden == other.IsOverridden
            && ReferenceEquals(Config, other.Config)
            && Ports.SequenceEqual(other.Ports);
    }
}
