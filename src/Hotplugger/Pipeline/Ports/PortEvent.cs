using Hotplugger.Pipeline.Intake;
using Hotplugger.Usb;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline.Ports;

/// <summary>What can happen to a port.</summary>
internal abstract record PortEvent
{
    /// <summary>A scan of the whole tree shows that the port is to be read.</summary>
    public sealed record Scanned(bool IsForAttributes) : PortEvent;

    public sealed record Read(PortRead Reading) : PortEvent;

    public sealed record Done(JobDone Result) : PortEvent;

    /// <summary>A VM's attacher has come, and sets about this.</summary>
    public sealed record Granted(Wish Wish) : PortEvent;

    /// <summary>Its VM has changed in a way that may end a refusal.</summary>
    public sealed record MayFit : PortEvent;

    /// <param name="Vm">As it is now.</param>
    /// <param name="Listed">What it has from this port.</param>
    internal sealed record Reported(
        KnownVm Vm,
        IReadOnlyList<GuestDevice> Listed,
        IReadOnlyDictionary<DeviceKey, DeviceFault> Faults
    ) : PortEvent
    {
        /// <summary>Set if it has just tried to attach this port's device.</summary>
        public Job.Attach? Attach { get; init; }

        /// <summary>The devices that it has just tried to remove.</summary>
        public IReadOnlyList<DeviceKey> Detached { get; init; } = [];

        /// <summary>What went wrong with either.</summary>
        public Refusal? Refusal { get; init; }

        /// <summary>The process that was asked.</summary>
        public int? Asked { get; init; }
    }

    /// <summary>A move has begun. It is judged only by what is found after it: its user may just have removed the obstacle.</summary>
    public sealed record Moved : PortEvent;

    /// <summary>Its disk may leave its VM now.</summary>
    public sealed record Released : PortEvent;

    /// <summary>Its power is about to be switched off and on.</summary>
    public sealed record PowerCycled : PortEvent;

    public sealed record Recalled(Cause Cause) : PortEvent;

    /// <summary>The config was loaded, or its hub has come, as behind a KVM switch. What went wrong before counts no more.</summary>
    public sealed record Forgiven : PortEvent;

    public sealed record SleepChanged(bool IsAsleep) : PortEvent;

    /// <summary>No more reports will come.</summary>
    public sealed record WoundDown : PortEvent;
}
