namespace Hotplugger.Vms;

/// <summary>The pauses between looks at something that sends no event when it changes.</summary>
internal static class Backoff
{
    public static TimeSpan Poll { get; } = TimeSpan.FromSeconds(2);

    /// <summary>50 ms at first, doubling up to <see cref="Poll"/> or the given limit.</summary>
    public static TimeSpan After(int tries, TimeSpan? limit = null) =>
        TimeSpan.FromMilliseconds(Math.Min(50 * Math.Pow(2, tries), (limit ?? Poll).TotalMilliseconds));
}
