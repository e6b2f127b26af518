using Hotplugger.Linux;

namespace Hotplugger.Usb.Guards;

/// <summary>Finds the parts of the kernel that have a disk open without holding it. No process shows those.</summary>
internal static class KernelUsers
{
    /// <summary>Each has a setting in sysfs that names its disk.</summary>
    private static readonly (string Setting, Func<string[], string> Describe)[] Kinds =
    [
        ("block/loop*/loop/backing_file", path => $"is under /dev/{path[^3]}"),
        ("kernel/config/target/core/*/*/info", path => $"is exported by the SCSI target, as {path[^2]}"),
        ("kernel/config/nvmet/subsystems/*/namespaces/*/device_path", path => $"is exported over NVMe, in {path[^4]}"),
        ("kernel/config/usb_gadget/*/functions/*/lun.*/file", path => $"is exported by the USB gadget {path[^5]}"),
    ];

    /// <param name="volumes">Names in /dev.</param>
    public static HostUse? Find(Sysfs sysfs, List<string> volumes)
    {
        foreach (var (pattern, describe) in Kinds)
        {
            foreach (string setting in Wildcards.Expand($"{sysfs.Root}/{pattern}"))
            {
                if (volumes.Find(volume => Names(setting, volume)) is { } used)
                {
                    return new HostUse(UseKind.Disk, $"{used} {describe(setting.Split('/'))}")
                    {
                        GoesOn = () => Names(setting, used),
                    };
                }
            }
        }

        return null;
    }

    /// <summary>By its node, or by any link to that.</summary>
    private static bool Names(string setting, string volume)
    {
        var paths = Files.ReadRows(setting).SelectMany(words => words).Where(IsInDev);
        return paths.Any(path => Files.RealPath(path) == $"/dev/{volume}");
    }

    /// <summary>To resolve any other path could wait for a dead server.</summary>
    private static bool IsInDev(string word) => word.StartsWith("/dev/", StringComparison.Ordinal);
}
