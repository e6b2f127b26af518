using Hotplugger.Pipeline.Attaching;
using Hotplugger.Pipeline.Matching;

namespace Hotplugger.Pipeline.Coordination;

/// <summary>The intent as it is stored.</summary>
/// <param name="InForce">The overrides that follow from it. Up to version 0.2.0, that was all.</param>
/// <param name="Intent">Null in what those versions have left.</param>
internal sealed record StoredIntent(Overrides InForce, Intent? Intent)
{
    public static StoredIntent None { get; } = new(Overrides.None, Intent.None);
}

/// <summary>What a daemon starts from, and where it leaves the same for the next. Neither action may wait.</summary>
internal sealed record Inheritance(
    StoredIntent Intent,
    Action<StoredIntent> RememberIntent,
    RestartState Previous,
    Action<RestartState> Remember,
    GuestPortMemory GuestPorts
);
