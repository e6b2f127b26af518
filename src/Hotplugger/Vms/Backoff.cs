namespace Hotplugger.Vms;

/// <summary>The pauses between looks at something that sends no event when it changes.</summary>
internal static class Backoff
{
    public static TimeSpan Poll { get; } = TimeSpan.FromSeconds(2);

    /// <summary>50 ms at first, doubling up to <see cref="Poll"/> or the given limit.</summary>
    public static TimeSpan After(int tries, TimeSpan? limit = null) =>
        TimeSpan.FromMilliseconds(Math.Min(50 * Math.Pow(2, tries), (limit ?? Poll).TotalMilliseconds));
}

/// <summary>A pause before the next connection, which grows with each one in a row that went wrong.</summary>
internal sealed class ReconnectPause(TimeProvider time)
{
    private static readonly TimeSpan Longest = TimeSpan.FromSeconds(30);

    private long _since;
    private TimeSpan _length;
    private int _failures;

    /// <summary>Null once it is over.</summary>
    public TimeSpan? Rest
    {
        get
        {
            var rest = _length - time.GetElapsedTime(_since);
            return rest > TimeSpan.Zero ? rest : null;
        }
    }

    /// <summary>Returns its length.</summary>
    public TimeSpan Start()
    {
        _since = time.GetTimestamp();
        _length = Backoff.After(_failures, Longest);
        _failures++;
        return _length;
    }

    public void Forgive()
    {
        _failures = 0;
        _length = TimeSpan.Zero;
    }
}
