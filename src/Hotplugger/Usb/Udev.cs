namespace Hotplugger.Usb;

/// <summary>udev's record of a device, which it makes some time after the kernel's event.</summary>
internal static class Udev
{
    private const int DevicesPerBus = 128;

    public static string EntryOf(DeviceKey device)
    {
        int minor = ((device.Port.Bus - 1) * DevicesPerBus) + device.Number - 1;
        return $"/run/udev/data/c189:{minor}";
    }

    /// <summary>Returns once udev has given the node its owner and mode, or has had five seconds for it.</summary>
    public static async Task AwaitNodeAsync(DeviceKey device, CancellationToken stop)
    {
        const int MaxLooks = 250;
        bool isRunning = Directory.Exists("/run/udev/data");
        for (int looks = 0; isRunning && looks < MaxLooks && !File.Exists(EntryOf(device)); looks++)
        {
            await Task.Delay(TimeSpan.FromMilliseconds(20), stop);
        }
    }
}
