using Hotplugger.Usb;
using Hotplugger.Usb.Guards;

namespace Hotplugger.Pipeline.Records;

/// <summary>
/// What a program or the network last did with the device on one port. A service restarts and a link drops, so
/// such a device stays with the host until it has been free for a while. It may connect anew meanwhile.
/// </summary>
internal sealed class RecentUse
{
    private static readonly TimeSpan UntilWake = TimeSpan.MaxValue;

    private HostUse? _use;
    private string? _identity;
    private TimeSpan _until;

    /// <summary>Null if no use keeps this device any more.</summary>
    public HostUse? Keeping(UsbDevice device, TimeSpan now) =>
        now < _until && device.Identity == _identity ? _use : null;

    public void Seen(UsbDevice device, HostUse? use, TimeSpan now)
    {
        if (use is { MayComeBack: true })
        {
            _use = use;
            _identity = device.Identity;
            _until = now + HostUse.Wait > _until ? now + HostUse.Wait : _until;
        }
    }

    public void HostSleeps(TimeSpan now) => _until = now < _until ? UntilWake : _until;

    public void HostWakes(TimeSpan now) => _until = now < _until ? now + HostUse.WaitAfterSleep : _until;

    public void Forget() => _until = TimeSpan.Zero;
}
