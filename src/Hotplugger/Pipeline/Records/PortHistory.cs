using Hotplugger.Pipeline.Health;
using Hotplugger.Usb;

namespace Hotplugger.Pipeline.Records;

/// <summary>
/// How attaching has gone on one port. It is kept per port because QEMU resets a device that it fails
/// to open, and the device may then return as a new one.
/// </summary>
internal sealed class PortHistory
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

    private readonly Dictionary<string, int> _failures = [];
    private string _identity = "";
    private string? _error;
    private TimeSpan? _tried;
    private TimeSpan? _attached;
    private TimeSpan? _bounced;
    private TimeSpan? _lastAttach;
    private TimeSpan _pausedUntil;
    private int _bounces;
    private int _quickAttaches;
    private bool _wasAttachedSinceArrival;

    public Reconnects Reconnects { get; } = new();

    public RecentUse RecentUse { get; } = new();

    public TimeSpan NotBefore
    {
        get
        {
            var paced = _quickAttaches > FreeAttaches ? _lastAttach + Pace : null;
            return paced > _pausedUntil ? paced.Value : _pausedUntil;
        }
    }

    public bool HasGivenUp => Failures >= MaxFailures || _failures.Values.Sum() >= MaxFailuresOfAllIdentities;

    public bool IsFlapping => HasGivenUp || Failures > FreeFailures || _bounces > FreeBounces;

    /// <summary>Null while nothing has gone wrong.</summary>
    public string? Trouble
    {
        get
        {
            if (HasGivenUp)
            {
                return $"flapping: {_failures.Values.Sum()} attempts failed, so there are no more until a replug, a reload or a VM start; {_error}";
            }

            if (Failures > FreeFailures)
            {
                return $"flapping: it fails at each attempt, so the pauses grow; {_error}";
            }

            if (_bounces > FreeBounces)
            {
                return "flapping: it disconnects at each attach, so the pauses grow; try another cable, or 'guest_reset: off'";
            }

            return Failures > 0 && _attached is null ? _error : null;
        }
    }

    private int Failures => _failures.GetValueOrDefault(_identity);

    public void Tried(TimeSpan now) => _tried = now;

    public void Attached(TimeSpan now)
    {
        _quickAttaches = now - _lastAttach < 2 * Pace ? _quickAttaches + 1 : 1;
        _lastAttach = now;
        _tried = now;
        _attached = now;
        _wasAttachedSinceArrival = true;
    }

    public bool WasJustTried(TimeSpan now) => now - _tried < Moment;

    public void Failed(string error, TimeSpan now)
    {
        ForgiveIfItWorked(now);
        _pausedUntil = now + TimeSpan.FromSeconds(FirstPauseSeconds * Math.Pow(2, Failures));
        _failures[_identity] = Failures + 1;
        _tried = now;
        _attached = null;
        _error = error;
    }

    /// <summary>The device has stopped working in its VM.</summary>
    public void Dropped(DeviceFault fault, TimeSpan now)
    {
        if (!fault.IsFromOutside && WasJustTried(now))
        {
            Failed($"it stopped working right after the attach: {fault.Cause}; try 'guest_reset: off'", now);
        }
        else
        {
            ForgiveIfItWorked(now);
        }
    }

    public void Recalled(TimeSpan now) => ForgiveIfItWorked(now);

    public void Left(TimeSpan now)
    {
        Reconnects.Left(now);
        _bounced = WasJustTried(now) ? now : null;
        _tried = null;
    }

    public void Arrived(UsbDevice device, TimeSpan now)
    {
        bool isSame = device.Identity == _identity;
        bool isBackAtOnce = now - _bounced < Moment;
        if (!isSame && _wasAttachedSinceArrival)
        {
            // It reached its VM. A loader that leaves makes an attach fail now and then, or QEMU loses it before we see it go.
            _failures.Remove(_identity);
        }

        _wasAttachedSinceArrival = false;
        _identity = device.Identity;
        Reconnects.Arrived(device, now);
        if (!isBackAtOnce)
        {
            Clear();
        }
        else if (!isSame)
        {
            // A loader that starts its firmware does what the guest told it to, however often.
            _bounces = 0;
            _pausedUntil = TimeSpan.Zero;
        }
        else
        {
            Bounce(now);
        }
    }

    public void Clear()
    {
        _failures.Clear();
        _bounces = 0;
        _error = null;
        _pausedUntil = TimeSpan.Zero;
    }

    /// <summary>A user's own moves are no loop, however quickly they follow each other, and wait for no use that has ended.</summary>
    public void ClearForMove()
    {
        Clear();
        _quickAttaches = 0;
        RecentUse.Forget();
    }

    private void Bounce(TimeSpan now)
    {
        _bounces++;
        if (_bounces > FreeBounces)
        {
            double seconds = Math.Pow(2, _bounces - FreeBounces - 1);
            _pausedUntil = now + TimeSpan.FromSeconds(Math.Min(seconds, LongestPauseSeconds));
        }
    }

    private void ForgiveIfItWorked(TimeSpan now)
    {
        if (now - _attached > Moment)
        {
            Clear();
        }
    }
}
