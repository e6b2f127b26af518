namespace Hotplugger.Pipeline;

/// <summary>Rings once at a moment on the <see cref="Clock"/>, and costs no wake-up while it is not set.</summary>
internal sealed class Alarm(TimeProvider time, Action ring) : IDisposable
{
    private readonly ITimer _timer = time.CreateTimer(_ => ring(), null, Timeout.InfiniteTimeSpan, Timeout.InfiniteTimeSpan);

    // Timers count whole milliseconds, and one that rang early would find nothing due.
    public void Set(TimeSpan? moment) => _timer.Change(
        moment is { } due ? TimeSpan.FromMilliseconds(Math.Max(1, Math.Ceiling((due - time.Now()).TotalMilliseconds))) : Timeout.InfiniteTimeSpan,
        Timeout.InfiniteTimeSpan);

    public void Dispose() => _timer.Dispose();
}

internal static class Clock
{
    /// <summary>Monotonic, so that setting the date moves no deadline.</summary>
    public static TimeSpan Now(this TimeProvider time) => time.GetElapsedTime(0);

    public static TimeSpan? Earlier(TimeSpan? a, TimeSpan? b) => a is null || b < a ? b : a;
}
