using Hotplugger.Pipeline;
using Hotplugger.Usb;
using Hotplugger.Usb.Drivers;

namespace Hotplugger.Control.Checks;

/// <summary>The doctor's look at the host's own settings.</summary>
internal static class HostChecks
{
    /// <param name="attached">The devices that work in VMs.</param>
    public static IEnumerable<Finding> Run(Sysfs sysfs, IEnumerable<NamedDevice> attached)
    {
        const int Needed = UsbfsMemory.LeastMegabytes;
        var memory = new UsbfsMemory(sysfs);
        var hungry = attached.FirstOrDefault(device => OddDevices.NeedsMuchMemory(device.Usb));
        if (hungry is not null && memory.IsBelow(Needed))
        {
            yield return new Finding(
                Level.Warning,
                "host",
                $"usbfs_memory_mb is too low for {hungry}, whose transfers can then fail with no message; run as root: echo {Needed} >{memory.Setting}"
            );
        }
    }
}
