using Hotplugger.Pipeline;

namespace Hotplugger.Daemon;

/// <summary>
/// Returns garbage to the system once the daemon has gone quiet. The collector runs only on allocation,
/// so an idle process would keep its last burst's memory for weeks.
/// </summary>
internal sealed class HeapTrimmer : IDisposable
{
    private const long WorthItBytes = 256 * 1024;

    private static readonly TimeSpan Quiet = TimeSpan.FromSeconds(1);

    private readonly TimeProvider _time;
    private readonly Alarm _alarm;
    private long _allocatedAtLastTrim;

    public HeapTrimmer(TimeProvider time)
    {
        _time = time;
        _alarm = new Alarm(time, Trim);
    }

    public void WorkDone()
    {
        if (GC.GetTotalAllocatedBytes() - _allocatedAtLastTrim > WorthItBytes)
        {
            _alarm.Set(_time.Now() + Quiet);
        }
    }

    public void Dispose() => _alarm.Dispose();

    private void Trim()
    {
        GC.Collect(GC.MaxGeneration, GCCollectionMode.Aggressive);

        _allocatedAtLastTrim = GC.GetTotalAllocatedBytes();
    }
}
