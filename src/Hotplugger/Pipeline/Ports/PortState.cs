using System.Collections.Immutable;
using Hotplugger.Config;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Usb;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline.Ports;

/// <summary>All that is known of one port.</summary>
internal sealed record PortState(UsbPort Port)
{
    public static IComparer<PortState> TreeOrder { get; } =
        Comparer<PortState>.Create((a, b) => UsbPort.TreeOrder.Compare(a.Port, b.Port));

    public Plugged? Device { get; init; }

    /// <summary>Set while something is there that has not been read: why, or "". What a VM has from there is left alone.</summary>
    public string? Unread { get; init; }

    public Wanted Wanted { get; init; } = Wanted.Nothing;

    /// <summary>What VMs have from this port, or may have. An entry outlasts an unplug until its VM has let go.</summary>
    public ImmutableArray<Guest> Guests { get; init; } = [];

    /// <summary>The VM for a device that is known to connect anew: a pad that has lost its driver, or any around a sleep or a power cut.</summary>
    public VmEndpoint? Expected { get; init; }

    public TimeSpan PowerCycledUntil { get; init; }

    public Claim Claim { get; init; } = new(Hold.Open);

    public PortHistory History { get; init; } = new();

    public ImmutableArray<Job> Running { get; init; } = [];

    /// <summary>Before the next look or job, after one that did not work.</summary>
    public Pause Pause { get; init; }

    /// <summary>What it asks of VMs' attachers when they next come.</summary>
    public ImmutableArray<Wish> Wishes { get; init; } = [];

    /// <summary>When the next decision is due if nothing happens.</summary>
    public TimeSpan? LookAgainAt { get; init; }

    /// <summary>The entry of the device that is plugged in. Of two, the one in its target.</summary>
    public Guest? Guest =>
        Guests.FirstOrDefault(guest => guest.Key == Device?.Key && guest.Vm == Device.Target)
        ?? Guests.FirstOrDefault(guest => guest.Key == Device?.Key);

    public bool WorksInTarget => Guest is { Stage: Stage.Working } guest && guest.Vm == Device?.Target;

    /// <summary>A device that arrives now is left without drivers.</summary>
    public bool MayBeHeld => Claim.Hold == Hold.Held || Runs<Job.SetHold>();

    public bool Runs<TJob>()
        where TJob : Job => Running.Any(job => job is TJob);

    public bool Runs(Job job) => Running.Contains(job, ReferenceEqualityComparer.Instance);

    public bool HasGuestIn(VmEndpoint vm) => Guests.Any(guest => guest.Vm == vm);

    /// <summary>Whether that VM's readiness or reports can change anything here.</summary>
    public bool DependsOn(VmEndpoint vm) => HasGuestIn(vm) || Expected == vm || Wanted.Concerns(vm);

    public PortState Start(Job job) => this with { Running = Running.Add(job) };

    public PortState Drop(Predicate<Job> isOver) => this with { Running = Running.RemoveAll(isOver) };

    public PortState With(Guest old, Guest next) => this with { Guests = Guests.Replace(old, next) };

    /// <summary>Does nothing unless that very device is there.</summary>
    public PortState With(DeviceKey key, Func<Plugged, Plugged> change) =>
        Device?.Key == key ? this with { Device = change(Device) } : this;
}

/// <summary>Who had the use of a device last. A program has a right to it only if that was the host.</summary>
internal enum LastUser
{
    Nobody,
    Host,
    Vm,
}

/// <summary>One plug of one device.</summary>
/// <param name="Cause">Why it last set out for another place, or had to leave its VM.</param>
internal sealed record Plugged(NamedDevice Named, LastUser LastUser, Cause Cause)
{
    /// <summary>Until then, no program can have begun to use it.</summary>
    public TimeSpan NewUntil { get; init; }

    /// <summary>It came to a held port, so it has no configuration, and udev's rules have run too early.</summary>
    public bool IsUnprepared { get; init; }

    /// <summary>False only if the last look, or the last unbinding, left no host driver.</summary>
    public bool MayHaveDrivers { get; init; }

    /// <summary>It may lack host drivers because of us, so it is the host's only once it has been given back.</summary>
    public bool IsOwed { get; init; }

    /// <summary>
    /// The last VM that was handed it has said that it does not have it. Its QEMU may have it open all
    /// the same, as it leaks a descriptor at each failed attach.
    /// </summary>
    public bool WasLetGo { get; init; }

    /// <summary>The VM that is to have it now.</summary>
    public VmEndpoint? Target { get; init; }

    /// <summary>The end of its target's <c>delay</c>.</summary>
    public TimeSpan DelayedUntil { get; init; }

    /// <summary>Why the last try to take it was put off, and for how long.</summary>
    public Refusal? Refusal { get; init; }

    public Pause Pause { get; init; }

    /// <summary>Why its guest has seen this disk leave although nobody pulled it. It is kept while the disk stays with that VM.</summary>
    public string? LostMount { get; init; }

    /// <summary>As last announced.</summary>
    public DeviceStatus? Status { get; init; }

    public UsbDevice Usb => Named.Usb;

    public DeviceKey Key => Usb.Key;

    public Plugged WithoutRefusal() => this with { Refusal = null, Pause = default };

    /// <summary>What was in the way may be gone.</summary>
    public Plugged ToBeTriedNow() => this with { Pause = Pause with { Until = TimeSpan.Zero } };
}

internal enum Stage
{
    /// <summary>An attacher is checking it, and taking it from the host. Its VM has not heard of it.</summary>
    Taking,

    /// <summary>Its VM has been asked to add it.</summary>
    Adding,
    Working,

    /// <summary>It is a disk that works, and that may leave now: its transfers have paused, or its user does not care.</summary>
    Released,

    /// <summary>It worked, and its VM has been asked to remove it.</summary>
    Leaving,

    /// <summary>It works, and is to leave and come back, for a sleep or a <c>replug</c>.</summary>
    Recalled,

    /// <summary>Its VM lists it, and cannot use it.</summary>
    Broken,
}

/// <summary>
/// A device that a VM has or may have. It lasts from the start of an attach until a report shows that the VM lacks the
/// device, and no other VM is given it meanwhile.
/// </summary>
internal sealed record Guest(VmEndpoint Vm, DeviceKey Key, Stage Stage)
{
    /// <summary>Set while it counts as attached, so that its detach is announced also after an unplug.</summary>
    public NamedDevice? Announced { get; init; }

    public GuestAddress? Address { get; init; }

    public string? Remark { get; init; }

    public DeviceFault? Fault { get; init; }

    /// <summary>Why the last detach failed, and when the next may follow.</summary>
    public string? Obstacle { get; init; }

    public TimeSpan NextDetach { get; init; }

    /// <summary>What keeps its VM from giving it up, if anything does.</summary>
    public string? ObstacleIn(Scene scene) => scene[Vm].Readiness is Readiness.Silent ? scene[Vm].Condition : Obstacle;
}

internal enum Hold
{
    Open,
    Held,
    Refused,
}

/// <summary>Whether the kernel keeps host drivers off a port.</summary>
/// <param name="Edition">Of the topology in which that was asked for.</param>
/// <param name="Problem">Why it was refused.</param>
internal sealed record Claim(Hold Hold, long Edition = 0, string? Problem = null, Pause Pause = default)
{
    /// <summary>The device that was there when the port was last released.</summary>
    public DeviceKey? LeftBare { get; init; }
}

internal sealed record Wish(VmEndpoint Vm, DeviceKey Device, bool IsToAttach);

/// <summary>A wait for something that sends no event. It grows with each try in a row.</summary>
internal readonly record struct Pause(int Tries, TimeSpan Until)
{
    /// <summary>By then the pauses have stopped growing.</summary>
    private const int MostTries = 10;

    /// <summary>Time alone does not help.</summary>
    public static TimeSpan Never => TimeSpan.MaxValue;

    public Pause Longer(TimeSpan now, TimeSpan? limit = null) =>
        new(Math.Min(Tries + 1, MostTries), now + Backoff.After(Tries, limit));
}
