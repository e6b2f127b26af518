using System.Collections.Concurrent;
using Hotplugger.Linux;

namespace Hotplugger.Usb.Guards;

/// <summary>
/// While the host lists a disk that is not there, any disk that comes may be that one. Only its labels tell, and the
/// host needs a moment to read those. On other hosts no disk waits.
/// </summary>
internal sealed class UnreadDisks(Sysfs sysfs, TimeProvider time)
{
    /// <summary>Enough for a disk to spin up. Some devices of that class never show one.</summary>
    private static readonly TimeSpan Limit = TimeSpan.FromSeconds(20);

    private readonly ListedDisks _listed = new();
    private readonly ConcurrentDictionary<UsbPort, (DeviceKey Device, long Since)> _waiting = [];

    /// <summary>Null if the device need not wait, or has waited long enough.</summary>
    public Refusal? Check(UsbDevice device)
    {
        bool isWaiting = _waiting.TryGetValue(device.Port, out var wait) && wait.Device == device.Key;
        if (!device.IsDisk)
        {
            return null;
        }

        var absent = _listed.All(Mount.All()).Find(_listed.IsAbsent);
        if (absent is null || IsRead(device) || (isWaiting && time.GetElapsedTime(wait.Since) > Limit))
        {
            _waiting.TryRemove(device.Port, out _);
            return null;
        }

        if (!isWaiting)
        {
            _waiting[device.Port] = (device.Key, time.GetTimestamp());
        }

        return new Refusal(RefusalKind.Later, $"the host is reading its labels, as it may be the disk of {absent}");
    }

    private bool IsRead(UsbDevice device)
    {
        // A record may still be that of the last disk with the same number.
        if (Udev.IsBusy)
        {
            return false;
        }

        var volumes = sysfs.Provided(device.Port, "block");
        var numbers = volumes.Select(volume => Files.ReadText($"{sysfs.Root}/class/block/{volume}/dev"));
        return volumes.Count > 0 && numbers.All(number => _listed.LinksOf(number) is not null);
    }
}
