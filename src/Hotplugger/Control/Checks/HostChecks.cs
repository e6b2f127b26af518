using Hotplugger.Linux;
using Hotplugger.Pipeline;
using Hotplugger.Usb;

namespace Hotplugger.Control.Checks;

/// <summary>The doctor's look at the host's own settings.</summary>
internal static class HostChecks
{
    private const string MemoryLimit = "module/usbcore/parameters/usbfs_memory_mb";
    private const string DefaultMegabytes = "16";

    /// <param name="ours">The devices that are given to any VM.</param>
    public static IEnumerable<Finding> Run(Sysfs sysfs, IReadOnlyList<NamedDevice> ours)
    {
        var hungry = ours.FirstOrDefault(device => OddDevices.NeedsMuchMemory(device.Usb));
        if (hungry is null || Files.ReadText($"{sysfs.Root}/{MemoryLimit}") != DefaultMegabytes)
        {
            yield break;
        }

        const string Command =
            $"echo 'w /sys/{MemoryLimit} - - - - 256' >/etc/tmpfiles.d/usbfs.conf && systemd-tmpfiles --create usbfs.conf";
        yield return new Finding(
            Level.Warning,
            "host",
            $"usbfs_memory_mb is {DefaultMegabytes} for all VMs together, which {hungry} can use up; its transfers then fail with no message. To raise it, run as root: {Command}"
        );
    }
}
