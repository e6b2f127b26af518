using Hotplugger.Linux;

namespace Hotplugger.Usb.Drivers;

/// <summary>
/// The kernel's limit on the transfers that all VMs have under way. Past it, QEMU fails a transfer with no message.
/// It sets no memory aside, so a generous one costs nothing.
/// </summary>
internal sealed class UsbfsMemory(Sysfs sysfs)
{
    public const int LeastMegabytes = 256;
    private const int MegabytesPerDevice = 64;
    private const int Unlimited = 0;

    private readonly Lock _gate = new();
    private readonly HashSet<DeviceKey> _hungry = [];

    public string Setting => $"{sysfs.Root}/module/usbcore/parameters/usbfs_memory_mb";

    public bool IsBelow(int megabytes) =>
        long.TryParse(Files.ReadText(Setting), out long limit) && limit != Unlimited && limit < megabytes;

    /// <summary>It never lowers the limit.</summary>
    public void MakeRoomFor(UsbDevice device)
    {
        if (!OddDevices.NeedsMuchMemory(device))
        {
            return;
        }

        lock (_gate)
        {
            _hungry.RemoveWhere(key => !sysfs.IsPresent(key));
            _hungry.Add(device.Key);
            int needed = Math.Max(LeastMegabytes, _hungry.Count * MegabytesPerDevice);
            if (IsBelow(needed))
            {
                Files.Write(Setting, needed.ToString());
            }
        }
    }
}
