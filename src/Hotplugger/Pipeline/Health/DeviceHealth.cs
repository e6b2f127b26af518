using Hotplugger.Usb.Drivers;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline.Health;

/// <summary>What one look at a device has shown.</summary>
internal sealed record Observation(Grip Grip, TimeSpan Now)
{
    /// <summary>A sleep, or a program's visit to its node, that has just happened.</summary>
    public DeviceFault? Disturbance { get; init; }

    public bool HasDriverChanged { get; init; }

    /// <summary>With one, it is never the guest that unconfigures it.</summary>
    public bool HasOneConfiguration { get; init; }

    /// <summary>A fresh plug would cost the guest its mount. While QEMU has it open, the guest recovers by itself.</summary>
    public bool IsDisk { get; init; }
}

internal enum ClaimOutcome
{
    Claimed,

    /// <summary>It has several configurations, or QEMU's descriptor is out of reach.</summary>
    NotPossible,

    /// <summary>A guard keeps the host's drivers on it.</summary>
    HostUsesIt,
}

/// <summary>
/// Whether a device in a VM still works. QEMU reports none of this: it closes a device whose transfers a sleep or a
/// reset has ended, and keeps an idle one open with its claims gone. The two <c>After</c> methods are the only way
/// from one state to another, and touch nothing.
/// </summary>
internal abstract record DeviceHealth
{
    /// <summary>Far longer than libusb takes to claim again after a reset.</summary>
    public static readonly TimeSpan Pause = TimeSpan.FromMilliseconds(250);

    /// <summary>A device that is busy for longer is being used, and so was not harmed.</summary>
    public static readonly TimeSpan LongestSuspicion = TimeSpan.FromSeconds(2);

    /// <summary>Set if the next change may come with no event.</summary>
    public TimeSpan? LookAgainAt { get; private init; }

    public DeviceHealth After(Observation seen)
    {
        var grip = seen.Grip;
        if (this is Lost or Claiming)
        {
            return this;
        }
        if (!grip.IsOpen)
        {
            return this is JustAttached or Unseen ? new Unseen() : new Lost(seen.Disturbance ?? DeviceFault.Lost);
        }
        if (grip.Rival is { } rival)
        {
            // The guest may have failed to configure it meanwhile, so it gets a fresh plug. A program
            // that wins the race for that one too is only thrown out, or the two would go on for ever.
            bool isOnlyThrownOut = this is JustAttached { IsSecondTry: true } || seen.IsDisk;
            return isOnlyThrownOut ? new Claiming(rival) : new Lost(DeviceFault.TakenBy(rival));
        }
        return grip.Claims == Claims.All ? new Claimed() : WithClaimsMissing(seen);
    }

    public DeviceHealth After(ClaimOutcome outcome, Observation seen) =>
        (this, outcome) switch
        {
            (not Claiming, _) => this,
            (_, ClaimOutcome.Claimed) => new Claimed(),
            (_, ClaimOutcome.HostUsesIt) => new Lost(DeviceFault.UsedByHost),
            (Claiming { Rival: { } rival }, _) => new Lost(DeviceFault.TakenBy(rival)),
            _ => StayUnclaimed(looks: 0, seen),
        };

    /// <summary>A program that has the device open can claim a free interface at any time, and that sends no event.</summary>
    private static Unclaimed StayUnclaimed(int looks, Observation seen) =>
        seen.Grip.HasVisitor
            ? new Unclaimed(looks + 1) { LookAgainAt = seen.Now + Backoff.After(looks) }
            : new Unclaimed(0);

    private static ClaimsGone StartPause(Observation seen, TimeSpan since, DeviceFault? suspect) =>
        new(since, seen.Grip.Transfers, suspect) { LookAgainAt = seen.Now + Pause };

    /// <summary>
    /// Around a guest's reset, libusb gives its claims up and takes them again. One of ours in that gap makes QEMU
    /// close the device. So nothing is done until the device has been unclaimed and silent for a whole pause.
    /// </summary>
    private static DeviceHealth AfterPause(ClaimsGone gone, Observation seen)
    {
        var grip = seen.Grip;
        if (seen.Now < gone.LookAgainAt)
        {
            return gone;
        }
        // A host driver makes transfers too, and must come off. But one binds in the gap of each reset, and
        // firmware resets several times in a row, so this look may have met the next gap.
        bool isRecent = seen.Now - gone.Since < LongestSuspicion;
        bool mayBeNextReset = isRecent && gone.Suspect is null && !seen.IsDisk;
        if (grip.Transfers != gone.Transfers && (!grip.HasHostDriver || mayBeNextReset))
        {
            return StartPause(seen, gone.Since, isRecent ? gone.Suspect : null);
        }
        if (!grip.IsConfigured && seen.HasOneConfiguration)
        {
            return new Lost(DeviceFault.Unconfigured);
        }

        // A reset ends every claim and keeps the configuration. With nobody else to suspect, it was the guest's
        // own, before the guest had configured the device: then the claims were ours alone.
        bool wasReset = grip.Claims == Claims.None && grip.IsConfigured;
        return wasReset && !seen.IsDisk && gone.Suspect is { } fault ? new Lost(fault) : new Claiming(Rival: null);
    }

    private DeviceHealth WithClaimsMissing(Observation seen)
    {
        if (this is JustAttached)
        {
            return new Claiming(Rival: null);
        }
        if (seen.Grip.HasSlept)
        {
            return seen.IsDisk ? StartPause(seen, seen.Now, DeviceFault.Slept) : new Lost(DeviceFault.Slept);
        }
        return this switch
        {
            // The news of a visit comes by another way than that of its effect, and can be the later.
            ClaimsGone gone => AfterPause(gone with { Suspect = gone.Suspect ?? seen.Disturbance }, seen),
            Unclaimed unclaimed when !seen.HasDriverChanged => StayUnclaimed(unclaimed.Looks, seen),
            Unseen => StartPause(seen, seen.Now, suspect: null),
            _ => StartPause(seen, seen.Now, seen.Disturbance),
        };
    }

    /// <summary>We have just added it, so the guest cannot be resetting it yet.</summary>
    /// <param name="IsSecondTry">This is the fresh plug after a fault.</param>
    public sealed record JustAttached(bool IsSecondTry) : DeviceHealth;

    /// <summary>QEMU's descriptor for it has not been found yet, as for a device that an earlier daemon attached.</summary>
    public sealed record Unseen : DeviceHealth;

    /// <summary>Its interfaces are to be claimed in QEMU's name. This is the one state that asks for an act.</summary>
    /// <param name="Rival">The program that is to lose them.</param>
    public sealed record Claiming(string? Rival) : DeviceHealth;

    /// <summary>QEMU has every interface.</summary>
    public sealed record Claimed : DeviceHealth;

    /// <summary>We cannot claim it, and its guest has no use for it yet.</summary>
    /// <param name="Looks">In a row, at a program that has it open.</param>
    public sealed record Unclaimed(int Looks) : DeviceHealth;

    /// <summary>It lacks claims, and QEMU may be about to take them.</summary>
    /// <param name="Transfers">As at the start of this pause.</param>
    /// <param name="Suspect">What, other than the guest, may have ended them.</param>
    public sealed record ClaimsGone(TimeSpan Since, long Transfers, DeviceFault? Suspect) : DeviceHealth;

    /// <summary>It needs a fresh plug.</summary>
    public sealed record Lost(DeviceFault Fault) : DeviceHealth;
}
