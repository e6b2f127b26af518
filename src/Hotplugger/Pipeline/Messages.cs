using Hotplugger.Pipeline.Intake;
using Hotplugger.Pipeline.Planning;
using Hotplugger.Pipeline.Records;
using Hotplugger.Usb;
using Hotplugger.Usb.Wiring;

namespace Hotplugger.Pipeline;

/// <summary>What the coordinator is told. It learns of the world in no other way.</summary>
internal abstract record Message;

/// <summary>From the scanner: the controllers and hubs, and which ports have a device.</summary>
internal sealed record TreeRead(Topology Topology, IReadOnlyList<UsbPort> Occupied, LookReasons Reasons) : Message;

/// <summary>From the scanner: what is on one port.</summary>
internal sealed record PortRead(UsbPort Port, Reading Reading, Topology Topology, LookReasons Reasons) : Message
{
    public bool HasHostDrivers { get; init; }
}

/// <summary>From the host worker: a device is ready for its VM, or was refused.</summary>
internal sealed record TakeDone(DeviceKey Device, Refusal? Refusal) : Message;

/// <summary>From the host worker. It is refused if the host is using the device.</summary>
internal sealed record UnbindDone(DeviceKey Device, bool IsRefused) : Message;

/// <summary>From the host worker. It is refused if a VM still has the device open.</summary>
internal sealed record GiveBackDone(DeviceKey Device, bool IsRefused) : Message;

/// <summary>From the host worker.</summary>
/// <param name="Problem">Why the port cannot be reserved.</param>
internal sealed record ReserveDone(UsbPort Port, string? Problem) : Message;

/// <summary>From the host worker.</summary>
/// <param name="Occupant">The device that is on the port now, and so may have been left without drivers.</param>
internal sealed record ReleaseDone(UsbPort Port, DeviceKey? Occupant) : Message;

/// <summary>From the host worker. Nothing follows from it.</summary>
internal sealed record WakeUpAllowed : Message;

/// <summary>A call on the device at this port has begun to take too long, or has ended after that.</summary>
internal sealed record LaneChanged(UsbPort Lane, bool IsStuck) : Message;

/// <summary>From an attacher, which waits for its next step.</summary>
internal sealed record VmReported(TrackedVm Vm, Report Report, TaskCompletionSource<Step> NextStep) : Message;

/// <summary>From the control socket or a signal: a question to the ledger, or a change to it.</summary>
internal sealed record Requested(Action<Ledger> Run) : Message;

internal sealed record TimePassed : Message;

/// <summary>A fault in our own code. Going on without the stage that met it would fail silently.</summary>
internal sealed record Crashed(Exception Exception) : Message;
