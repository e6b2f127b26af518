namespace Hotplugger.Usb;

/// <summary>udev's record of a device, which it makes some time after the kernel's event.</summary>
internal static class Udev
{
    /// <summary>Whether it has events that it has not finished and sent on.</summary>
    public static bool IsBusy => File.Exists("/run/udev/queue");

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

    /// <summary>It makes the entry before it sends its own event.</summary>
    private static bool IsDoneWith(DeviceKey device) => File.Exists(EntryOf(device)) && !IsBusy;
}
