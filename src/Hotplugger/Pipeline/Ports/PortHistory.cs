using Hotplugger.Config;
using Hotplugger.Usb;
using Hotplugger.Usb.Guards;

namespace Hotplugger.Pipeline.Ports;

/// <summary>
/// What a program or the network last did with a device. A service restarts and a link drops, so such a device stays with
/// the host until it has been free for a while. It may connect anew meanwhile.
/// </summary>
internal sealed record RecentUse(string Identity, HostUse Use, TimeSpan Until);

/// <summary>
/// How attaching has gone on one port. It is kept per port because QEMU resets a device that it fails
/// to open, and the device may then return as a new one.
/// </summary>
internal sealed record PortHistory
{
    /// <summary>Each failure resets the device and leaks a descriptor in QEMU.</summary>
    public const int MaxFailures = 6;

    /// <summary>A port gets this many attaches in quick succession, and then one per <see cref="Pace"/>.</summary>
    public const int FreeAttaches = 32;

    /// <summary>Quicker than a hand can pull a plug and put it back.</summary>
    public static readonly TimeSpan Moment = TimeSpan.FromSeconds(1.5);

    public static readonly TimeSpan Pace = TimeSpan.FromSeconds(1);

    // A board that restarts a few times in a row is not yet in a loop.
    private const int FreeBounces = 4;
    private const int FreeFailures = 2;

    /// <summary>For a device that comes back as another one after each failure.</summary>
    private const int MaxFailuresOfAllIdentities = 3 * MaxFailures;

    private const double FirstPauseSeconds = 0.25;
    private const double LongestPauseSeconds = 60;

    public Reconnects Reconnects { get; init; } = new();

    public RecentUse? RecentUse { get; init; }

    /// <summary>Set if the last failure was that this VM, with this process, ended its connection.</summary>
    public (VmEndpoint Vm, int? Process)? HungUp { get; init; }

    public TimeSpan NotBefore
    {
        get
        {
            var paced = QuickAttaches > FreeAttaches ? QuickUntil - Pace : TimeSpan.Zero;
            return HasGivenUp ? Pause.Never : Clock.Later(paced, PausedUntil);
        }
    }

    public bool HasGivenUp => Failures >= MaxFailures || FailuresOfAll >= MaxFailuresOfAllIdentities;

    public bool IsFlapping => HasGivenUp || Failures > FreeFailures || Bounces > FreeBounces;

    /// <summary>Null while nothing has gone wrong.</summary>
    public string? Trouble
    {
        get
        {
            if (HasGivenUp)
            {
                return $"flapping: {FailuresOfAll} attempts failed, so there are no more until a replug, a reload or a VM start; {Error}";
            }

            if (Failures > FreeFailures)
            {
                return $"flapping: it fails at each attempt, so the pauses grow; {Error}";
            }

            if (Bounces > FreeBounces)
            {
                return "flapping: it disconnects at each attach, so the pauses grow; try another cable, or 'guest_reset: off'";
            }

            return Failures > 0 && ProvenAt is null ? Error : null;
        }
    }

    private string Identity { get; init; } = "";

    /// <summary>Those of the device in its present identity.</summary>
    private int Failures { get; init; }

    private int FailuresOfAll { get; init; }

    private string? Error { get; init; }

    private TimeSpan PausedUntil { get; init; }

    /// <summary>What goes wrong until then is put down to the last try.</summary>
    private TimeSpan JustTriedUntil { get; init; }

    /// <summary>When the last attach has lasted long enough to count as a success. Null after a failure.</summary>
    private TimeSpan? ProvenAt { get; init; }

    private bool HasReachedVm { get; init; }

    /// <summary>It has left just after a try, and it is a bounce if it is back by then.</summary>
    private TimeSpan BounceUntil { get; init; }

    private int Bounces { get; init; }

    /// <summary>An attach by then is in quick succession.</summary>
    private TimeSpan QuickUntil { get; init; }

    private int QuickAttaches { get; init; }

    /// <summary>Null if no use keeps this device any more.</summary>
    public HostUse? UseKeeping(UsbDevice device, TimeSpan now) =>
        now < RecentUse?.Until && device.Identity == RecentUse.Identity ? RecentUse.Use : null;

    public PortHistory Used(UsbDevice device, HostUse use, TimeSpan now) =>
        this with
        {
            RecentUse = new(device.Identity, use, Clock.Later(now + HostUse.Wait, RecentUse?.Until ?? now)),
        };

    public PortHistory AfterSleepChanged(bool isAsleep, TimeSpan now) =>
        now < RecentUse?.Until
            ? this with
            {
                RecentUse = RecentUse with { Until = isAsleep ? Pause.Never : now + HostUse.WaitAfterSleep },
            }
            : this;

    public PortHistory Tried(TimeSpan now) => this with { JustTriedUntil = now + Moment };

    public PortHistory Attached(TimeSpan now) =>
        Tried(now) with
        {
            QuickAttaches = now < QuickUntil ? QuickAttaches + 1 : 1,
            QuickUntil = now + (2 * Pace),
            ProvenAt = now + Moment,
            HasReachedVm = true,
        };

    public PortHistory Failed(string error, TimeSpan now)
    {
        var before = ForgivenIfItWorked(now);
        return before.Tried(now) with
        {
            PausedUntil = now + TimeSpan.FromSeconds(FirstPauseSeconds * Math.Pow(2, before.Failures)),
            Failures = before.Failures + 1,
            FailuresOfAll = before.FailuresOfAll + 1,
            ProvenAt = null,
            Error = error,
        };
    }

    /// <summary>The device has stopped working in its VM.</summary>
    public PortHistory Dropped(DeviceFault fault, TimeSpan now) =>
        !fault.IsFromOutside && now < JustTriedUntil
            ? Failed($"it stopped working right after the attach: {fault.Cause}; try 'guest_reset: off'", now)
            : ForgivenIfItWorked(now);

    public PortHistory Left(TimeSpan now) =>
        this with
        {
            Reconnects = Reconnects.Left(now),
            BounceUntil = now < JustTriedUntil ? now + Moment : TimeSpan.Zero,
            JustTriedUntil = TimeSpan.Zero,
        };

    public PortHistory Arrived(UsbDevice device, TimeSpan now)
    {
        var next = this with
        {
            Identity = device.Identity,
            HasReachedVm = false,
            Reconnects = Reconnects.Arrived(device, now),
        };

        // With a pad, what went wrong so far was our doing, and ends now.
        bool isNewPad = next.Reconnects.LeavesWithItsDriver && !Reconnects.LeavesWithItsDriver;
        if (now >= BounceUntil || isNewPad)
        {
            return next.Cleared();
        }

        if (device.Identity == Identity)
        {
            return next.Bounced(now);
        }

        // A loader that starts its firmware does what the guest told it to, however often, and makes an attach fail now and then.
        return next.Cleared() with
        {
            FailuresOfAll = HasReachedVm ? 0 : FailuresOfAll,
            Error = Error,
        };
    }

    public PortHistory Cleared() =>
        this with
        {
            Failures = 0,
            FailuresOfAll = 0,
            Bounces = 0,
            Error = null,
            HungUp = null,
            PausedUntil = TimeSpan.Zero,
        };

    public PortHistory Forgiven() => Cleared() with { Reconnects = Reconnects.WithoutLeaving() };

    /// <summary>A user's own moves are no loop, however quickly they follow each other, and wait for no use that has ended.</summary>
    public PortHistory BeforeMove() => Cleared() with { QuickAttaches = 0, RecentUse = null };

    public PortHistory ForgivenIfItWorked(TimeSpan now) => now >= ProvenAt ? Cleared() : this;

    private PortHistory Bounced(TimeSpan now)
    {
        int extra = Bounces - FreeBounces;
        var pause = TimeSpan.FromSeconds(Math.Min(Math.Pow(2, extra), LongestPauseSeconds));
        return this with { Bounces = Bounces + 1, PausedUntil = extra >= 0 ? now + pause : PausedUntil };
    }
}
