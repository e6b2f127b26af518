using Hotplugger.Pipeline.Attaching;
using Hotplugger.Pipeline.Matching;

namespace Hotplugger.Pipeline.Coordination;

/// <param name="HasSwitchByHand">It is from a version that stored the switch as an override on each of its sockets.</param>
internal sealed record StoredIntent(Intent Intent, bool HasSwitchByHand = false)
{
    public static StoredIntent None { get; } = new(Intent.None);
}

/// <summary>What a daemon starts from, and where it leaves the same for the next. Neither action may wait.</summary>
internal sealed record Inheritance(
    StoredIntent Intent,
    Action<Intent> RememberIntent,
    RestartState Previous,
    Action<RestartState> Remember,
    GuestPortMemory GuestPorts
);
