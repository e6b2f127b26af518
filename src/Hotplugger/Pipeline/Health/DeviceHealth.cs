using Hotplugger.Pipeline.Records;
using Hotplugger.Usb;
using Hotplugger.Usb.Drivers;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline.Health;

/// <summary>Why a device that a VM lists needs a fresh plug.</summary>
/// <param name="IsFromOutside">A sleep or a person caused it, so it says nothing against the device.</param>
internal sealed record DeviceFault(string Cause, bool IsFromOutside)
{
    public static DeviceFault Lost { get; } = new("QEMU lost it, as after a reset", IsFromOutside: false);

    /// <summary>If our attach made it disconnect, <see cref="PortHistory"/> counts that when it returns.</summary>
    public static DeviceFault Unplugged { get; } = new("it was unplugged", IsFromOutside: true);

    public static DeviceFault Replug { get; } = new("a fresh plug was asked for", IsFromOutside: true);
}

/// <summary>
/// Decides whether one device in a VM still works, and keeps other programs off it. QEMU reports none of this.
/// It closes a device whose transfers a sleep or a reset has ended, and keeps an idle one open with its claims gone.
/// </summary>
internal sealed class DeviceHealth(
    UsbDevice device,
    IPassedDevice passed,
    IUsbHost host,
    bool isSecondTry,
    TimeSpan start
) : IDisposable
{
    /// <summary>A guest may reset a new device before it claims it, which ends the claims that were made in its name.</summary>
    private static readonly TimeSpan SettlingTime = TimeSpan.FromSeconds(5);

    /// <summary>QEMU drops its claims for a moment when the guest resets or configures the device.</summary>
    private static readonly TimeSpan Moment = TimeSpan.FromMilliseconds(250);

    /// <summary>How long after a sleep, or a program's visit, a fault is put down to that.</summary>
    private static readonly TimeSpan Aftermath = TimeSpan.FromSeconds(5);

    private TimeSpan _settledAt = start + SettlingTime;
    private TimeSpan? _sleptAt;
    private TimeSpan? _visitedAt;
    private TimeSpan? _unclaimedSince;
    private bool _isNew = true;
    private bool _shouldBeClaimed;
    private bool _hasLostDriver;
    private int _looks;

    /// <summary>Set if the next change may come with no event.</summary>
    public TimeSpan? LookAgainAt { get; private set; }

    /// <summary>False if QEMU's descriptor for it has never been found.</summary>
    public bool IsKnownToBeOpen { get; private set; }

    /// <summary>Null while the device works, or nothing can be said.</summary>
    public DeviceFault? Examine(IReadOnlyCollection<DeviceSign> signs, bool takeBusy, TimeSpan now)
    {
        var grip = passed.Examine();
        Note(signs, grip, now);
        LookAgainAt = null;
        var fault = Judge(grip, takeBusy, now);
        _isNew = false;
        if (fault is null || passed.IsUnplugged())
        {
            return null;
        }

        // QEMU resets a device that it gives up. After a wake the kernel binds drivers without the device's
        // lock, and a reset in the middle of usb-storage's probe makes it oops. The sleep may not be counted yet.
        passed.FinishProbes();
        return fault;
    }

    /// <summary>For a device that the VM says it has closed. QEMU can learn of an unplug before we do.</summary>
    public DeviceFault ExplainClosed(TimeSpan now) => passed.IsUnplugged() ? DeviceFault.Unplugged : Explain(now);

    public void Dispose() => passed.Dispose();

    /// <summary>For a device that QEMU has closed, or whose claims are gone.</summary>
    private DeviceFault Explain(TimeSpan now)
    {
        if (now - _sleptAt < Aftermath)
        {
            return new DeviceFault("the host slept", IsFromOutside: true);
        }

        if (now - _visitedAt < Aftermath)
        {
            return new DeviceFault("a program on the host reset it", IsFromOutside: true);
        }

        return DeviceFault.Lost;
    }

    private void Note(IReadOnlyCollection<DeviceSign> signs, Grip grip, TimeSpan now)
    {
        if (grip.HasSlept)
        {
            _sleptAt = now;
        }

        if (signs.Contains(DeviceSign.Opened))
        {
            _visitedAt = now;
            _looks = 0;
        }

        _hasLostDriver |= signs.Contains(DeviceSign.DriverChanged);
    }

    private DeviceFault? Judge(Grip grip, bool takeBusy, TimeSpan now)
    {
        if (!grip.IsOpen)
        {
            return IsKnownToBeOpen ? Explain(now) : null;
        }

        IsKnownToBeOpen = true;
        if (grip.Rival is { } rival)
        {
            // The guest may have failed to configure it meanwhile, so it gets a fresh plug. A program
            // that wins the race for that one too is only thrown out, or the two would go on for ever.
            bool isEvicted = _isNew && isSecondTry && passed.ClaimForVm(evict: true);
            _shouldBeClaimed |= isEvicted;
            return isEvicted ? null : new DeviceFault($"{rival} took it", IsFromOutside: false);
        }

        if (grip.IsFullyClaimed)
        {
            _shouldBeClaimed |= device.CanBeClaimedAhead;
            _hasLostDriver = false;
            _unclaimedSince = null;
            return null;
        }

        return IsSettling(now) ? RenewClaims(takeBusy, now) : JudgeUnclaimed(grip, now);
    }

    private bool IsSettling(TimeSpan now)
    {
        bool hasSlept = now - _sleptAt < Aftermath;
        bool wasVisited = now - _visitedAt < Aftermath && _shouldBeClaimed && !isSecondTry;
        return _isNew || (now < _settledAt && !hasSlept && !wasVisited);
    }

    private DeviceFault? RenewClaims(bool takeBusy, TimeSpan now)
    {
        if (host.Unbind(device, takeBusy) is not null)
        {
            return new DeviceFault("the host has begun to use it", IsFromOutside: true);
        }

        _hasLostDriver = false;
        _shouldBeClaimed = passed.ClaimForVm(evict: false);
        if (_shouldBeClaimed)
        {
            _settledAt = now + SettlingTime;
        }
        else
        {
            WatchVisitor(now);
        }

        return null;
    }

    private DeviceFault? JudgeUnclaimed(Grip grip, TimeSpan now)
    {
        // Without claims of ours, a device is also unclaimed while its guest has no use for it.
        bool hasLostClaims = _shouldBeClaimed || (_hasLostDriver && grip.IsConfigured);
        if (!hasLostClaims)
        {
            _hasLostDriver = false;
            _unclaimedSince = null;
            WatchVisitor(now);
            return null;
        }

        _unclaimedSince ??= now;
        var fault = Explain(now);
        if (fault.IsFromOutside || now - _unclaimedSince >= Moment)
        {
            return fault;
        }

        LookAgainAt = _unclaimedSince + Moment;
        return null;
    }

    /// <summary>A program that has the device open can claim a free interface at any time, and that sends no event.</summary>
    private void WatchVisitor(TimeSpan now)
    {
        if (_visitedAt is not null && passed.IsOpenElsewhere())
        {
            LookAgainAt = now + Backoff.After(_looks);
            _looks++;
        }
    }
}
