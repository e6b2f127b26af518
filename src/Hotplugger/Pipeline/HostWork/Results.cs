using Hotplugger.Usb;
using Hotplugger.Usb.Guards;

namespace Hotplugger.Pipeline.HostWork;

/// <summary>A device is ready for its VM, or was refused.</summary>
internal sealed record TakeDone(DeviceKey Device, Refusal? Refusal) : Message;

/// <summary>It is refused if the host is using the device.</summary>
internal sealed record UnbindDone(DeviceKey Device, Refusal? Refusal) : Message;

/// <summary>It is refused if a VM still has the device open.</summary>
internal sealed record GiveBackDone(DeviceKey Device, bool IsRefused) : Message;

/// <param name="Problem">Why the port cannot be reserved.</param>
internal sealed record ReserveDone(UsbPort Port, string? Problem) : Message;

/// <param name="Occupant">The device that is on the port now, and so may have been left without drivers.</param>
internal sealed record ReleaseDone(UsbPort Port, DeviceKey? Occupant) : Message;

/// <summary>The use has just ended, or has been watched for long enough.</summary>
internal sealed record UseWatched(DeviceKey Device, HostUse Use) : Message;

/// <summary>A job has ended of which the ledger keeps no record.</summary>
internal sealed record ChoreDone(bool IsRefused = false) : Message;
