using Hotplugger.Usb;

namespace Hotplugger.Pipeline;

/// <summary>
/// How attaching has gone on one port. It is kept per port because QEMU resets a device that it fails
/// to open, and the device may then return as a new one.
/// </summary>
internal sealed class PortHistory
{
    /// <summary>Each failure resets the device and leaks a descriptor in QEMU.</summary>
    public const int MaxFailures = 6;

    /// <summary>Quicker than a hand can pull a plug and put it back.</summary>
    public static readonly TimeSpan Moment = TimeSpan.FromSeconds(1.5);

    // A phone that changes mode, or a board that enters its bootloader, does so a few times in a row.
    private const int FreeBounces = 4;
    private const int FreeFailures = 2;
    private const double LongestPauseSeconds = 60;

    private TimeSpan? _tried, _attached, _bounced;
    private int _failures, _bounces;
    private string? _id, _error;

    public TimeSpan NotBefore { get; private set; }

    public bool HasGivenUp => _failures >= MaxFailures;

    public bool IsFlapping => _failures > FreeFailures || _bounces > FreeBounces;

    /// <summary>Null while nothing has gone wrong.</summary>
    public string? Trouble =>
        HasGivenUp ? $"flapping: {MaxFailures} attempts failed, so there are no more until a replug, a reload or a VM start; {_error}"
        : _failures > FreeFailures ? $"flapping: it fails at each attempt, so the pauses grow; {_error}"
        : _bounces > FreeBounces ? "flapping: it disconnects at each attach, so the pauses grow; try another cable, or 'guest_reset: off'"
        : _error;

    public void Tried(TimeSpan now) => _tried = now;

    public void Attached(TimeSpan now) => (_tried, _attached, _error) = (now, now, null);

    public bool WasJustTried(TimeSpan now) => now - _tried < Moment;

    public void Failed(string error, TimeSpan now)
    {
        if (now - _attached > Moment) _failures = 0;
        (_tried, _attached, _error) = (now, null, error);
        NotBefore = now + TimeSpan.FromSeconds(0.25 * Math.Pow(2, _failures++));
    }

    public void Left(TimeSpan now) => (_bounced, _tried) = (WasJustTried(now) ? now : null, null);

    public void Arrived(UsbDevice device, TimeSpan now)
    {
        if (!(now - _bounced < Moment)) Clear();
        else if (++_bounces > FreeBounces) NotBefore = now + TimeSpan.FromSeconds(Math.Min(Math.Pow(2, _bounces - FreeBounces - 1), LongestPauseSeconds));
        if (device.Id != _id) (_id, _failures, _error) = (device.Id, 0, null);
    }

    public void Clear() => (_failures, _bounces, _error, NotBefore) = (0, 0, null, TimeSpan.Zero);
}
