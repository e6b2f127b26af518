namespace Hotplugger.Pipeline;

/// <summary>Rings once at a moment on the <see cref="Clock"/>, and costs no wake-up while it is not set.</summary>
internal sealed class Alarm(TimeProvider time, Action ring) : IDisposable
{
    private static readonly TimeSpan Never = Timeout.InfiniteTimeSpan;

    private readonly ITimer _timer = time.CreateTimer(_ => ring(), null, Never, Never);

    public void Set(TimeSpan? moment)
    {
        if (moment is not { } due)
        {
            _timer.Change(Never, Never);
            return;
        }

        // Timers count whole milliseconds, and one that rang early would find nothing due.
        double milliseconds = Math.Ceiling((due - time.Now()).TotalMilliseconds);
        _timer.Change(TimeSpan.FromMilliseconds(Math.Max(1, milliseconds)), Never);
    }

    public void Dispose() => _timer.Dispose();
}

internal static class Clock
{
    /// <summary>Monotonic, so that setting the date moves no deadline.</summary>
    public static TimeSpan Now(this TimeProvider time) => time.GetElapsedTime(0);

    public static TimeSpan? Earlier(TimeSpan? a, TimeSpan? b) => a is null || b < a ? b : a;

    public static TimeSpan Later(TimeSpan a, TimeSpan b) => a > b ? a : b;
}
