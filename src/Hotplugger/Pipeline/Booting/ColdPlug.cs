using Hotplugger.Config;
using Hotplugger.Pipeline.Deciding;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline.Booting;

/// <summary>
/// Firmware looks for USB devices once, before any could be attached. So a VM that has just started is paused and
/// reset, gets its devices by the usual steps, and is resumed. Only its attacher uses this.
/// </summary>
internal sealed class ColdPlug(
    Func<VmConfig> config,
    IBootingVm vm,
    IStarts starts,
    TimeProvider time,
    Action<Notice> notify
) : IDisposable
{
    private static readonly TimeSpan LongestPause = TimeSpan.FromSeconds(5);

    private readonly TimeSpan _watchedSince = starts.Now;
    private readonly StartSampler _sampler = new(vm, time);
    private bool _hasJudged;
    private bool _hasFailedToResume;
    private int? _judgedProcess;
    private int? _pausedProcess;

    /// <summary>Set while the VM is paused.</summary>
    private TimeSpan? ResumeAt { get; set; }

    public TimeSpan? LookAgainAt => Clock.Earlier(ResumeAt, _sampler.LookAgainAt);

    /// <summary>Call it before each look at the VM, which may meet a QEMU that is starting.</summary>
    public void BeforeLook()
    {
        if (config().ColdPlug && !_hasJudged)
        {
            _sampler.Start();
        }
    }

    public void Dispose() => _sampler.Dispose();

    /// <summary>Call it before each step is carried out.</summary>
    public async Task BeforeAsync(Step step, VmView view, CancellationToken stop)
    {
        ForgetIfEnded();
        if (view.Readiness is not Readiness.Silent)
        {
            _sampler.Stop();
        }

        if (view.Readiness is Readiness.Gone)
        {
            _hasJudged = false;
        }
        else if (view.Readiness.Answers && (!_hasJudged || _judgedProcess != vm.ProcessId))
        {
            _hasJudged = true;
            _judgedProcess = vm.ProcessId;
            await MeetAsync(step, view, stop);
        }

        if (!step.ExpectsDevices || ResumeAt <= time.Now())
        {
            await ResumeAsync(isLate: step.ExpectsDevices, stop);
        }
    }

    /// <summary>For work that makes no call on the VM, and may be stuck in the kernel for longer than it can wait.</summary>
    public async Task<T> DuringAsync<T>(Task<T> work, CancellationToken stop)
    {
        if (ResumeAt is { } moment && moment > time.Now())
        {
            await Task.WhenAny(work, Task.Delay(moment - time.Now(), time, stop));
        }

        if (!work.IsCompleted)
        {
            await ResumeAsync(isLate: true, stop);
        }

        return await work.WaitAsync(stop);
    }

    /// <summary>Does nothing unless we have paused it.</summary>
    /// <param name="isLate">A device has yet to arrive.</param>
    public async Task ResumeAsync(bool isLate, CancellationToken stop)
    {
        ForgetIfEnded();
        if (ResumeAt is null)
        {
            return;
        }

        if (await vm.ResumeAsync(stop) is { } refusal)
        {
            ResumeAt = time.Now() + Backoff.Poll;
            if (!_hasFailedToResume)
            {
                Warn($"is still paused for cold_plug: {refusal.Reason}; the daemon keeps trying");
            }

            _hasFailedToResume = true;
            return;
        }

        Forget();
        if (isLate)
        {
            Warn(
                "was resumed before all its devices were there, so its firmware may miss some; see 'hotplugger status'"
            );
        }
    }

    private async Task MeetAsync(Step step, VmView view, CancellationToken stop)
    {
        if (vm.ProcessId is { } pid && starts.Has(pid))
        {
            _pausedProcess = pid;
            ResumeAt = time.Now() + LongestPause;
            return;
        }

        if (!config().ColdPlug || !step.ExpectsDevices)
        {
            return;
        }

        var facts = GatherFacts(view, await vm.ListCpuThreadsAsync(stop));
        var verdict = StartJudge.Judge(facts);
        var mayRunFor = StartJudge.LongestRunTime - facts.RunTime.GetValueOrDefault();
        string? doubt = verdict.MayRestart ? await RestartPausedAsync(mayRunFor, stop) : verdict.Doubt;
        if (doubt is not null)
        {
            Warn($"is left alone by cold_plug, as {doubt}; if its firmware needs the devices, restart the guest");
            await ResumeAsync(isLate: false, stop);
        }
    }

    private StartFacts GatherFacts(VmView view, List<int> cpus)
    {
        if (vm.ProcessId is not { } pid)
        {
            return new StartFacts(VmStart.Unknown, WasWatched: true, RunTime: null);
        }

        // QEMU's main thread is busy until the guest starts, for long if it has much memory to lock.
        var idleAge = starts.IdleAgeOf(pid);
        var firstWork = _sampler.GuestStartedAfter(pid, cpus);

        // Each is an upper bound.
        var now = starts.Now;
        TimeSpan?[] bounds = [idleAge, now - view.StartedAfter, now - firstWork];
        var runTime = bounds.Min();
        return new StartFacts(vm.Start, starts.StartOf(pid) >= _watchedSince, runTime);
    }

    /// <summary>Returns what went wrong, or null.</summary>
    private async Task<string?> RestartPausedAsync(TimeSpan mayRunFor, CancellationToken stop)
    {
        if (vm.ProcessId is not { } pid || !starts.Add(pid))
        {
            return "the daemon cannot write to its folder in /run";
        }

        // Also if the call fails, as the VM may carry it out late.
        _pausedProcess = pid;
        ResumeAt = time.Now() + LongestPause;
        if (await vm.RestartPausedAsync(mayRunFor, stop) is { } refusal)
        {
            ResumeAt = time.Now();
            if (refusal == FirmwareRestart.Overtaken)
            {
                Forget();
            }

            return refusal.Reason;
        }

        // Under AppArmor, libvirt rebuilds the domain's profile for each look at its memory, which can use the time up.
        ResumeAt = time.Now() + LongestPause;

        notify(
            new(
                NoticeKind.ColdPlug,
                $"{config().Name} waits at the start of its firmware for its devices",
                config().Name
            )
        );
        return null;
    }

    private void ForgetIfEnded()
    {
        if (_pausedProcess is { } paused && !starts.Has(paused))
        {
            Forget();
        }
    }

    private void Forget()
    {
        if (_pausedProcess is { } pid)
        {
            starts.Remove(pid);
        }

        _pausedProcess = null;
        _hasFailedToResume = false;
        ResumeAt = null;
    }

    private void Warn(string message) => notify(new(NoticeKind.Warning, $"{config().Name} {message}", config().Name));
}
