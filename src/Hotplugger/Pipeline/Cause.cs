namespace Hotplugger.Pipeline;

/// <summary>Why a device came or went, or the switch moved. The names are public, as the hooks' <c>REASON</c>.</summary>
internal enum Reason
{
    Plugged,
    Unplugged,
    VmStarted,
    VmStopped,
    VmPaused,
    Config,
    User,
    Hotkey,
    Undone,
    Sleep,
    Broken,
}

/// <param name="Text">The same for people.</param>
internal sealed record Cause(Reason Reason, string Text)
{
    public static Cause Plugged { get; } = new(Reason.Plugged, "it was plugged in");

    public static Cause Unplugged { get; } = new(Reason.Unplugged, "it was unplugged");

    /// <summary>Also what the daemon finds to do at its start.</summary>
    public static Cause Config { get; } = new(Reason.Config, "the config says so");

    public static Cause Hotkey { get; } = new(Reason.Hotkey, "the hotkey was pressed");

    public static Cause Undone { get; } = new(Reason.Undone, "a move failed, and was undone");

    public static Cause Sleep { get; } = new(Reason.Sleep, "the host is going to sleep");

    public static Cause Started(string vm) => new(Reason.VmStarted, $"{vm} is running");

    public static Cause Stopped(string vm) => new(Reason.VmStopped, $"{vm} has stopped");

    public static Cause Asked(string verb, string user) => new(Reason.User, $"'{verb}' was asked for by {user}");
}
