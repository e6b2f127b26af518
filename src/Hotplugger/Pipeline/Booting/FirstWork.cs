namespace Hotplugger.Pipeline.Booting;

/// <summary>
/// Tells when a guest began to run. QEMU's age does not, as it may first spend many seconds on huge pages or a GPU's
/// reset, and it answers nothing meanwhile. But its threads can be watched: a guest has not started while those of its
/// CPUs have hardly worked. It touches nothing.
/// </summary>
internal sealed class FirstWork
{
    /// <summary>Enough for QEMU to set a CPU up, and too little for a guest to reach its disks.</summary>
    private static readonly TimeSpan Hardly = TimeSpan.FromMilliseconds(100);

    private readonly Dictionary<int, TimeSpan> _workBeganAfter = [];
    private IReadOnlyDictionary<int, TimeSpan> _last = new Dictionary<int, TimeSpan>();
    private TimeSpan _lastAt;

    /// <param name="work">How long each thread has had a core.</param>
    /// <param name="at">A moment before that was read.</param>
    public void Add(IReadOnlyDictionary<int, TimeSpan> work, TimeSpan at)
    {
        foreach (var (thread, before) in _last)
        {
            if (before < Hardly && work.GetValueOrDefault(thread) > before)
            {
                _workBeganAfter[thread] = _lastAt;
            }
        }

        _last = work;
        _lastAt = at;
    }

    /// <summary>When the guest had last not started. Null if that was not seen.</summary>
    /// <param name="cpus">The threads of its CPUs, of which the first boots it.</param>
    public TimeSpan? GuestStartedAfter(IReadOnlyList<int> cpus) =>
        cpus is [var first, ..] && _workBeganAfter.TryGetValue(first, out var moment) ? moment : null;
}
