using Hotplugger.Config;
using Hotplugger.Pipeline.Ports;
using Hotplugger.Usb;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline.Deciding;

/// <summary>What an attacher is to do next. It is the answer to its report.</summary>
internal abstract record Step : Effect
{
    /// <summary>The devices that belong in the VM and work there, as far as is known.</summary>
    public IReadOnlyList<UsbDevice> Working { get; init; } = [];

    /// <summary>Those of them for which <c>take_busy</c> holds.</summary>
    public IReadOnlyList<DeviceKey> TakenWhenBusy { get; init; } = [];

    /// <summary>A device is on its way to the VM, and nothing is known to stop it.</summary>
    public bool ExpectsDevices { get; init; }

    /// <summary>See <see cref="Moving.SwitchState.Watched"/>.</summary>
    public bool WatchesReadiness { get; init; }

    public sealed record Attach(Job.Attach Job) : Step;

    public sealed record Detach(IReadOnlyList<DeviceKey> Devices) : Step;

    /// <summary>Its next report is to be the VM's own answer.</summary>
    public sealed record Ask : Step;

    public sealed record WakeGuest : Step;

    public sealed record Rest : Step;

    public sealed record Retire : Step;
}

/// <summary>What an attacher last did, how that went, and what its VM looks like since.</summary>
internal sealed record Report(
    VmEndpoint Vm,
    Step? Step,
    Refusal? Refusal,
    VmView View,
    IReadOnlyDictionary<DeviceKey, DeviceFault> Faults,
    int? ProcessId,
    IReadOnlyList<string> Remarks
) : Message;
