using Hotplugger.Pipeline.Health;

namespace Hotplugger.Pipeline.Records;

/// <summary>Where a device is. docs/architecture.md has the picture.</summary>
internal enum Custody
{
    /// <summary>Just plugged in, and not yet given to anyone.</summary>
    New,

    /// <summary>The host has it.</summary>
    Host,

    /// <summary>In no VM, and its drivers may be missing because of us.</summary>
    Loose,

    /// <summary>In no VM, and host drivers are kept off it.</summary>
    Reserved,

    /// <summary>The host's drivers are being let back in.</summary>
    Returning,

    /// <summary>An attacher is checking it, and taking it from the host. Its VM has not heard of it.</summary>
    Taking,

    /// <summary>Its VM has been asked to add it, and may have it.</summary>
    Attaching,

    /// <summary>It works in its VM.</summary>
    InVm,

    /// <summary>Its VM has been asked to remove it.</summary>
    Detaching,

    /// <summary>It works, and is to leave its VM and come back, as around a sleep.</summary>
    Recalled,

    /// <summary>Its VM lists it, but cannot use it.</summary>
    Broken,

    /// <summary>Broken, and its VM does not give it up, so the host gets it meanwhile.</summary>
    Stranded,
}

/// <summary>Who had the use of a device last.</summary>
internal enum LastUser
{
    Nobody,
    Host,
    Vm,
}

/// <summary>What moves a device from one <see cref="Custody"/> to the next.</summary>
internal abstract record DeviceEvent
{
    /// <summary>No VM is about to get it, and its port is not reserved.</summary>
    public sealed record LeftToHost : DeviceEvent;

    /// <summary>Its port is reserved, and it has no host driver.</summary>
    public sealed record KeptFromHost : DeviceEvent;

    public sealed record DriversRemoved : DeviceEvent;

    public sealed record Returned : DeviceEvent;

    public sealed record TakeStarted(TrackedVm Vm) : DeviceEvent;

    public sealed record TakeRefused : DeviceEvent;

    public sealed record Taken : DeviceEvent;

    public sealed record FoundWorking(TrackedVm Vm) : DeviceEvent;

    public sealed record FoundBroken(TrackedVm Vm, DeviceFault Fault) : DeviceEvent;

    public sealed record RecallAsked : DeviceEvent;

    public sealed record DetachStarted : DeviceEvent;

    public sealed record VmIsStuck : DeviceEvent;

    /// <param name="IsConfirmed">The VM itself said so. Otherwise it has ended, or can no longer be asked.</param>
    public sealed record LeftVm(bool IsConfirmed) : DeviceEvent;
}

/// <summary>A device's state. <see cref="After"/> is the only way from one to another.</summary>
internal sealed record DeviceState
{
    private DeviceState(Custody custody, LastUser lastUser)
    {
        Custody = custody;
        LastUser = lastUser;
    }

    public Custody Custody { get; private init; }

    /// <summary>The VM that has it or may have it, from <see cref="Custody.Taking"/> on. No other is given it meanwhile.</summary>
    public TrackedVm? Holder { get; private init; }

    /// <summary>A program has a right to a device only if the host had it last.</summary>
    public LastUser LastUser { get; private init; }

    /// <summary>
    /// The last VM that was handed it has said that it does not have it. Its QEMU may have it open all
    /// the same, as it leaks a descriptor at each failed attach.
    /// </summary>
    public bool WasLetGo { get; private init; }

    /// <summary>Why it stopped working. It is kept until the device works again, or the host has it.</summary>
    public DeviceFault? Fault { get; private init; }

    /// <summary>It is on its way out of its VM and back in, because it broke or was recalled.</summary>
    public bool IsBeingReplugged { get; private init; }

    /// <summary>Its VM lists it, and is to give it up although it belongs there.</summary>
    public bool NeedsFreshPlug => Custody is Custody.Recalled or Custody.Broken or Custody.Stranded;

    /// <summary>Where a refusal leaves a device that is in <see cref="Custody.Taking"/>.</summary>
    private Custody BeforeTaking { get; init; }

    /// <param name="isJustPlugged">False for one that was found, as at the daemon's start.</param>
    /// <param name="mayLackDrivers">Its port was reserved, or an earlier daemon may have had it.</param>
    public static DeviceState AtArrival(bool isJustPlugged, bool mayLackDrivers)
    {
        var lastUser = isJustPlugged ? LastUser.Nobody : LastUser.Host;
        var untouched = isJustPlugged ? Custody.New : Custody.Host;
        return new DeviceState(mayLackDrivers ? Custody.Loose : untouched, lastUser);
    }

    /// <summary>An event that means nothing in this state leaves it as it is.</summary>
    public DeviceState After(DeviceEvent happened) =>
        (Custody, happened) switch
        {
            // Between the host and nobody.
            (Custody.New, DeviceEvent.LeftToHost) => this with { Custody = Custody.Host, LastUser = LastUser.Host },
            (Custody.Loose or Custody.Reserved, DeviceEvent.LeftToHost) => this with { Custody = Custody.Returning },
            (Custody.Returning, DeviceEvent.Returned) => this with
            {
                Custody = Custody.Host,
                LastUser = LastUser.Host,
                Fault = null,
                IsBeingReplugged = false,
            },
            (Custody.New or Custody.Host, DeviceEvent.DriversRemoved) => this with { Custody = Custody.Loose },
            (_, DeviceEvent.KeptFromHost) when Holder is null => this with { Custody = Custody.Reserved },

            // Into a VM.
            (_, DeviceEvent.TakeStarted start) when Holder is null => this with
            {
                Custody = Custody.Taking,
                Holder = start.Vm,
                BeforeTaking = Custody,
            },
            (Custody.Taking, DeviceEvent.TakeRefused) => this with { Custody = BeforeTaking, Holder = null },
            (Custody.Taking, DeviceEvent.Taken) => this with { Custody = Custody.Attaching },

            // One that needs a fresh plug gets it, whatever its VM says of it.
            (_, DeviceEvent.FoundWorking found) when NeedsFreshPlug && found.Vm == Holder => this,
            (Custody.Broken or Custody.Stranded, DeviceEvent.FoundBroken) => this,
            (_, DeviceEvent.FoundWorking found) => this with
            {
                Custody = Custody.InVm,
                Holder = found.Vm,
                LastUser = LastUser.Vm,
                Fault = null,
                IsBeingReplugged = false,
            },
            (_, DeviceEvent.FoundBroken found) => this with
            {
                Custody = Custody.Broken,
                Holder = found.Vm,
                LastUser = LastUser.Vm,
                Fault = found.Fault,
                IsBeingReplugged = true,
            },

            // Out of a VM.
            (Custody.InVm, DeviceEvent.RecallAsked) => this with
            {
                Custody = Custody.Recalled,
                IsBeingReplugged = true,
            },
            (Custody.InVm, DeviceEvent.DetachStarted) => this with { Custody = Custody.Detaching },
            (Custody.Broken, DeviceEvent.VmIsStuck) => this with { Custody = Custody.Stranded },
            (Custody.Stranded, DeviceEvent.Returned) => this with { LastUser = LastUser.Host },
            (_, DeviceEvent.LeftVm left) when Holder is not null => this with
            {
                Custody = Custody.Loose,
                Holder = null,
                WasLetGo = left.IsConfirmed,
            },

            _ => this,
        };
}
