using Hotplugger.Linux;

namespace Hotplugger.Usb.Guards;

/// <param name="Kind">The kernel's class, such as tty or hidraw.</param>
/// <param name="Folder">In sysfs.</param>
internal sealed record ProvidedNode(string Path, string Kind, string Folder);

/// <summary>Finds every node in /dev that a device's drivers provide, of whatever kind.</summary>
internal static class ProvidedNodes
{
    public static List<ProvidedNode> Of(Sysfs sysfs, UsbPort port) => [.. In(sysfs.Folder(port))];

    /// <summary>The node through which a VM uses a macvtap or an ipvtap. Null for any other interface.</summary>
    public static ProvidedNode? OfTap(Sysfs sysfs, string networkInterface)
    {
        string folder = $"{sysfs.Root}/class/net/{networkInterface}";
        return In($"{folder}/macvtap").Concat(In($"{folder}/ipvtap")).FirstOrDefault();
    }

    private static IEnumerable<ProvidedNode> In(string parent) =>
        Sysfs.Below(parent).Select(NodeAt).OfType<ProvidedNode>();

    private static ProvidedNode? NodeAt(string folder)
    {
        const string Key = "DEVNAME=";
        string[] lines = Files.Status($"{folder}/dev") is null
            ? []
            : $"{Files.ReadText($"{folder}/uevent")}".Split('\n');
        string? line = Array.Find(lines, line => line.StartsWith(Key, StringComparison.Ordinal));
        return line is null
            ? null
            : new($"/dev/{line[Key.Length..]}", $"{Files.LinkName($"{folder}/subsystem")}", folder);
    }
}
