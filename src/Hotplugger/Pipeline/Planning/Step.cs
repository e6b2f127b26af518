using Hotplugger.Config;
using Hotplugger.Pipeline.Health;
using Hotplugger.Pipeline.Records;
using Hotplugger.Usb;
using Hotplugger.Usb.Drivers;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline.Planning;

/// <summary>What an attacher is to do next.</summary>
internal abstract record Step
{
    /// <summary>The devices that belong in the VM and work there, as far as is known.</summary>
    public IReadOnlyList<UsbDevice> Working { get; init; } = [];

    /// <summary>The VM's devices for which <c>take_busy</c> holds.</summary>
    public IReadOnlyList<DeviceKey> TakenWhenBusy { get; init; } = [];

    /// <summary>A device is on its way to the VM, and nothing is known to stop it.</summary>
    public bool ExpectsDevices { get; init; }

    /// <summary>See <see cref="TrackedVm.MattersToSwitch"/>.</summary>
    public bool WatchesReadiness { get; init; }

    public sealed record Attach(UsbDevice Device, VmConfig Config, TakeOptions Options, PortWishes Wishes) : Step;

    public sealed record Detach(IReadOnlyList<DeviceKey> Devices) : Step;

    public sealed record Wake : Step;

    public sealed record Rest(TimeSpan? Until) : Step;

    public sealed record Retire : Step;
}

/// <summary>What an attacher last did, how that went, and what its VM looks like since.</summary>
/// <param name="Answers">How many questions for its readiness had been asked before the look.</param>
internal sealed record Report(
    Step? Step,
    Refusal? Refusal,
    VmView View,
    IReadOnlyDictionary<DeviceKey, DeviceFault> Faults,
    int? ProcessId,
    int Answers,
    IReadOnlyList<string> Remarks
);
