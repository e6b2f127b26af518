namespace Hotplugger.Usb;

/// <summary>udev's record of a device, which it makes some time after the kernel's event.</summary>
internal static class Udev
{
    public static string EntryOf(DeviceKey device)
    {
        int minor = ((device.Port.Bus - 1) * DeviceKey.NodesPerBus) + device.Number - 1;
        return $"/run/udev/data/c189:{minor}";
    }

    /// <summary>
    /// Returns once udev has given the node its owner and mode, and has told libusb of the device; or has had five
    /// seconds for that.
    /// </summary>
    public static async Task AwaitNodeAsync(DeviceKey device, CancellationToken stop)
    {
        const int MaxLooks = 250;
        bool isRunning = Directory.Exists("/run/udev/data");
        for (int looks = 0; isRunning && looks < MaxLooks && !IsDoneWith(device); looks++)
        {
            await Task.Delay(TimeSpan.FromMilliseconds(20), stop);
        }
    }

    /// <summary>It makes the entry before it sends its own event, and keeps the second file until it has sent them all.</summary>
    private static bool IsDoneWith(DeviceKey device) => File.Exists(EntryOf(device)) && !File.Exists("/run/udev/queue");
}
