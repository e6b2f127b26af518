namespace Hotplugger.Daemon;

/// <summary>The daemon's exit status. The unit restarts it after any but the first two.</summary>
internal enum Ending
{
    Stopped = 0,

    /// <summary>Only the user can mend it.</summary>
    Refused = 1,

    /// <summary>EX_SOFTWARE.</summary>
    Crashed = 70,
}

/// <param name="reason">Null if it has been logged.</param>
internal sealed class CannotStartException(string? reason) : Exception(reason)
{
    public string? Reason { get; } = reason;
}
