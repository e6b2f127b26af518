using Hotplugger.Config;
using Hotplugger.Usb;
using Hotplugger.Usb.Drivers;
using Hotplugger.Usb.Guards;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline.Ports;

/// <summary>What a decision asks of the world.</summary>
internal abstract record Effect
{
    public sealed record Tell(Notice Notice) : Effect;

    /// <summary>Has that VM's attacher report, and so come for its next step.</summary>
    public sealed record Wake(VmEndpoint Vm) : Effect;

    /// <summary>A socket's device has been found on this guest port.</summary>
    public sealed record Placed(UsbPort Port, VmConfig Vm, GuestAddress Address) : Effect;
}

/// <summary>
/// An effect that has a result. The result names this very object, and counts for nothing if its port no longer
/// lists that as running.
/// </summary>
internal abstract record Job(UsbPort Port) : Effect
{
    /// <summary>Its result is the next reading of the port.</summary>
    public sealed record Look(UsbPort Port, bool IsForAttributes = false) : Job(Port);

    /// <summary>Has the kernel keep host drivers off the port, or ends that.</summary>
    /// <param name="Edition">Of the topology. A hub whose driver was bound anew has lost its claims.</param>
    public sealed record SetHold(UsbPort Port, bool IsHeld, long Edition) : Job(Port);

    /// <summary>One that ends with its device.</summary>
    public abstract record OfDevice(UsbDevice Device) : Job(Device.Port);

    /// <summary>Does what the kernel and udev have left undone, as the device came to a held port.</summary>
    public sealed record Prepare(UsbDevice Device, bool IsInNoVm) : OfDevice(Device);

    public sealed record Unbind(UsbDevice Device, HostsRights Rights) : OfDevice(Device);

    public sealed record GiveBack(UsbDevice Device, bool IsInNoVm, bool IsUnprepared) : OfDevice(Device);

    /// <summary>Ends when the use does, or is refused after a while.</summary>
    public sealed record AwaitFree(UsbDevice Device, HostUse Use) : OfDevice(Device);

    /// <summary>Ends when the guest's transfers pause, or is refused after a while.</summary>
    public sealed record AwaitLull(UsbDevice Device) : OfDevice(Device);

    /// <summary>For the VM's attacher. Taking the device from the host has a result of its own, before the VM's report.</summary>
    /// <param name="Vm">With the device's quirks applied.</param>
    /// <param name="Socket">Its stable names.</param>
    /// <param name="Position">The socket's in the VM's <c>ports</c>.</param>
    public sealed record Attach(
        UsbDevice Device,
        VmConfig Vm,
        TakeOptions Options,
        IReadOnlyList<string> Socket,
        int? Position
    ) : OfDevice(Device);
}

/// <param name="Refusal">Null if it has worked.</param>
/// <param name="Occupant">After a release: the device that is on the port, and so may have been left without drivers.</param>
internal sealed record JobDone(Job Job, Refusal? Refusal = null, DeviceKey? Occupant = null) : Message;
