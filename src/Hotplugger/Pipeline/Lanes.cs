using System.Diagnostics.CodeAnalysis;
using Hotplugger.Usb;

namespace Hotplugger.Pipeline;

/// <summary>
/// Runs calls that can block in the kernel, and posts their results. The kernel has one lock per device, and a
/// hub's is held for up to a minute while a device on it does not answer. So each device has a lane of its own,
/// in which calls run in order, and a lock that is stuck costs one thread.
/// </summary>
/// <param name="sinceSearch">How long ago a call was last busy with work of our own, which is no wait for the kernel.</param>
[SuppressMessage(
    "Design",
    "CA1001",
    Justification = "A SemaphoreSlim holds nothing to dispose unless its wait handle is used."
)]
internal sealed class Lanes(TimeProvider time, Func<Message, ValueTask> post, Func<TimeSpan> sinceSearch)
{
    /// <summary>The project file gives the thread pool more than this, so that some are left for everything else.</summary>
    public const int MaxThreads = 16;

    public static readonly TimeSpan StuckAfter = TimeSpan.FromSeconds(2);

    private readonly Lock _gate = new();
    private readonly Dictionary<UsbPort, Lane> _lanes = [];
    private readonly SemaphoreSlim _threads = new(MaxThreads);

    /// <summary>The lanes that have calls running or waiting.</summary>
    public List<UsbPort> Busy()
    {
        lock (_gate)
        {
            return [.. _lanes.Keys];
        }
    }

    /// <summary>Ends once it has been posted that a call in the lane is stuck. Null if the lane is empty.</summary>
    public Task? WhenStuck(UsbPort device)
    {
        lock (_gate)
        {
            return _lanes.GetValueOrDefault(device)?.Stuck.Task;
        }
    }

    /// <summary>Ends when the result has been posted, and returns it.</summary>
    /// <param name="device">The port of the device whose lock the call needs.</param>
    public Task<Message> RunAsync(UsbPort device, Func<Message> call)
    {
        lock (_gate)
        {
            _lanes.TryAdd(device, new Lane());
            var lane = _lanes[device];
            lane.Calls++;
            var run = RunAfterAsync(lane.Last, device, call);
            lane.Last = run;
            return run;
        }
    }

    private static TaskCompletionSource NewSignal() => new(TaskCreationOptions.RunContinuationsAsynchronously);

    private async Task<Message> RunAfterAsync(Task earlier, UsbPort device, Func<Message> call)
    {
        // Off the caller's thread.
        await Task.Yield();
        await earlier;
        await _threads.WaitAsync();

        var result = Run(device, call, out var stuckNotice);
        _threads.Release();
        await post(result);
        if (stuckNotice is not null)
        {
            await stuckNotice;
            lock (_gate)
            {
                _lanes[device].Stuck = NewSignal();
            }

            await post(new LaneChanged(device, IsStuck: false));
        }

        Leave(device);
        return result;
    }

    /// <param name="stuckNotice">The posting of the news that the call is stuck, if it was.</param>
    private Message Run(UsbPort device, Func<Message> call, out Task? stuckNotice)
    {
        using var watch = new StuckWatch(time, sinceSearch, () => ReportStuckAsync(device));
        try
        {
            return call();
        }
        catch (Exception e)
        {
            return new Crashed(e);
        }
        finally
        {
            stuckNotice = watch.End();
        }
    }

    private async Task ReportStuckAsync(UsbPort device)
    {
        await post(new LaneChanged(device, IsStuck: true));
        lock (_gate)
        {
            _lanes[device].Stuck.SetResult();
        }
    }

    private void Leave(UsbPort device)
    {
        lock (_gate)
        {
            var lane = _lanes[device];
            lane.Calls--;
            if (lane.Calls == 0)
            {
                _lanes.Remove(device);
            }
        }
    }

    private sealed class Lane
    {
        public Task Last { get; set; } = Task.CompletedTask;

        public int Calls { get; set; }

        public TaskCompletionSource Stuck { get; set; } = NewSignal();
    }

    /// <summary>Gives notice once if it is not ended in time, and never after it has been ended.</summary>
    private sealed class StuckWatch : IDisposable
    {
        private readonly Lock _gate = new();
        private readonly TimeProvider _time;
        private readonly Func<TimeSpan> _sinceSearch;
        private readonly Func<Task> _giveNotice;
        private readonly Alarm _alarm;
        private Task? _notice;
        private bool _hasEnded;

        public StuckWatch(TimeProvider time, Func<TimeSpan> sinceSearch, Func<Task> giveNotice)
        {
            _time = time;
            _sinceSearch = sinceSearch;
            _giveNotice = giveNotice;
            _alarm = new Alarm(time, Ring);
            _alarm.Set(time.Now() + StuckAfter);
        }

        public Task? End()
        {
            lock (_gate)
            {
                _hasEnded = true;
                return _notice;
            }
        }

        public void Dispose() => _alarm.Dispose();

        private void Ring()
        {
            lock (_gate)
            {
                if (_hasEnded)
                {
                    return;
                }

                if (_sinceSearch() < StuckAfter)
                {
                    _alarm.Set(_time.Now() + StuckAfter);
                }
                else
                {
                    _notice = _giveNotice();
                }
            }
        }
    }
}
