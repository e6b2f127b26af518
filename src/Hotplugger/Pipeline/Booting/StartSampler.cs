using Hotplugger.Linux;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline.Booting;

/// <summary>Feeds <see cref="FirstWork"/> while a QEMU has yet to answer. It has its own alarm, as the attacher is waiting for that answer.</summary>
internal sealed class StartSampler : IDisposable
{
    private static readonly TimeSpan Glance = TimeSpan.FromMilliseconds(200);

    /// <summary>A QEMU that is silent for longer is not starting.</summary>
    private static readonly TimeSpan LongestStart = TimeSpan.FromMinutes(10);

    private readonly Lock _gate = new();
    private readonly IBootingVm _vm;
    private readonly TimeProvider _time;
    private readonly Alarm _alarm;
    private FirstWork _firstWork = new();
    private int? _pid;
    private TimeSpan? _since;

    public StartSampler(IBootingVm vm, TimeProvider time)
    {
        _vm = vm;
        _time = time;
        _alarm = new Alarm(time, Ring);
    }

    /// <summary>When the VM is to be asked again, so that its start is not found seconds late.</summary>
    public TimeSpan? LookAgainAt => IsOn ? _time.Now() + Glance : null;

    private bool IsOn => _time.Now() - _since < LongestStart;

    public void Start()
    {
        lock (_gate)
        {
            if (_since is null)
            {
                _since = _time.Now();
                _alarm.Set(_since + Glance);
            }
        }
    }

    public void Stop()
    {
        lock (_gate)
        {
            _since = null;
            _alarm.Set(null);
        }
    }

    /// <summary>Counted from the host's boot. No guest runs before its CPU's thread is made.</summary>
    public TimeSpan? GuestStartedAfter(int pid, IReadOnlyList<int> cpus)
    {
        lock (_gate)
        {
            Sample(pid);
            return _firstWork.GuestStartedAfter(cpus)
                ?? (cpus is [var first, ..] ? ProcessTimes.StartOfThread(pid, first) : null);
        }
    }

    public void Dispose()
    {
        Stop();
        _alarm.Dispose();
    }

    private void Ring()
    {
        lock (_gate)
        {
            if (!IsOn)
            {
                return;
            }

            if (_vm.ProcessId is { } pid)
            {
                Sample(pid);
            }

            _alarm.Set(_time.Now() + Glance);
        }
    }

    private void Sample(int pid)
    {
        if (pid != _pid)
        {
            _pid = pid;
            _firstWork = new FirstWork();
        }

        var now = ProcessTimes.Now;
        _firstWork.Add(ProcessTimes.WorkOfThreads(pid), now);
    }
}
