using Hotplugger.Usb;

namespace Hotplugger.Pipeline;

/// <summary>The numbers are part of the journal's <c>MESSAGE_ID</c>s, and the names are public too.</summary>
internal enum NoticeKind
{
    Plugged = 1,
    Unplugged = 2,
    Attached = 3,
    Detached = 4,
    Waiting = 5,
    Blocked = 6,
    VmRunning = 7,
    VmOff = 8,
    VmUnreachable = 9,
    Warning = 10,
    ConfigLoaded = 11,
    ConfigRejected = 12,
    ConfigWarning = 13,
    ColdPlug = 14,
    Switched = 15,
    Returned = 16,
    HookOutput = 17,
}

/// <summary>A device with the names that its port had while it was there.</summary>
internal sealed record NamedDevice(UsbDevice Usb, string Port, string DevPath)
{
    public override string ToString() => $"{Usb.Name} on {Port}";
}

/// <summary>Something that happened, for the journal and whoever else follows the daemon.</summary>
internal sealed record Notice(NoticeKind Kind, string Message, string? Vm = null, NamedDevice? Device = null)
{
    /// <summary>For a switch: the VM that it has left, or "host".</summary>
    public string? From { get; init; }

    /// <summary>For an attach, a detach or a switch.</summary>
    public Reason? Reason { get; init; }
}
