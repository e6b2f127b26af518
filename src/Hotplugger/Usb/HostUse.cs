using Hotplugger.Linux;
using Microsoft.Win32.SafeHandles;
using static Tmds.Linux.LibC;

namespace Hotplugger.Usb;

/// <summary>
/// Finds out whether the host depends on a device's disks or network interfaces. A disk that is found
/// free stays locked until this is disposed, so nothing can mount it between the check and the unbinding.
/// </summary>
internal sealed class HostUse(Sysfs sysfs, OpenFiles openFiles) : IDisposable
{
    private readonly List<SafeFileHandle> _locks = [];

    /// <summary>The first use, in words, or null.</summary>
    public string? Find(UsbPort port)
    {
        string[] volumes = Below(port, "block");
        return volumes.Select(NamedUse).Concat(volumes.Select(volume => UnnamedUse(volume, volumes)))
            .Concat(Below(port, "net").Select(name => NetworkUse(name, name)))
            .FirstOrDefault(use => use is not null);
    }

    public void Dispose() => _locks.ForEach(disk => disk.Dispose());

    private static IEnumerable<string[]> Rows(string table) =>
        (Files.ReadText(table) ?? "").Split('\n').Select(line => line.Split([' ', '\t'], StringSplitOptions.RemoveEmptyEntries));

    private string[] Below(UsbPort port, string kind) =>
        [.. Files.Names($"{sysfs.Root}/class/{kind}").Where(name => Files.LinkTarget($"{sysfs.Root}/class/{kind}/{name}")?.Contains($"/{port}/{port}:") == true).Order()];

    private string Volume(string name) => $"{sysfs.Root}/class/block/{name}";

    private string? NamedUse(string volume)
    {
        string node = $"/dev/{volume}";
        string? number = Files.ReadText($"{Volume(volume)}/dev");
        // Btrfs mounts under a made-up device number, so the source counts too.
        if (Rows("/proc/self/mountinfo").FirstOrDefault(row => row.Length > 6 && (row[2] == number || row[^2] == node)) is { } mount)
            return $"{volume} is mounted on {mount[4].Replace(@"\040", " ")}";
        if (Rows("/proc/swaps").Any(row => row.FirstOrDefault() == node)) return $"{volume} is swap";
        return Files.Names($"{Volume(volume)}/holders") is [var holder, ..]
            ? $"{volume} is a member of {Files.ReadText($"{Volume(holder)}/dm/name") ?? holder}"
            : null;
    }

    private string? UnnamedUse(string volume, string[] volumes)
    {
        // Such as dd, or a QEMU whose drive it is. udev opens each new disk only to identify it.
        if (openFiles.Find($"/dev/{volume}", opener => !opener.Name.Contains("udev")) is { } program) return $"{program} has {volume} open";
        if (File.Exists($"{Volume(volume)}/partition")) return null;

        // Every user in the kernel holds its disk exclusively: ZFS, further Btrfs members, mounts in
        // other namespaces. Asking for the whole disk also fails if only a partition is held.
        if (Files.Open($"/dev/{volume}", O_RDONLY | O_EXCL | O_NONBLOCK, out int error) is { } disk) _locks.Add(disk);
        else if (error == EBUSY) return volumes.FirstOrDefault(IsZfs) is { } member ? $"{member} is a member of a ZFS pool" : $"{volume} is held exclusively, as by a pool or a mount in a container";
        else if (error == EACCES || error == EPERM) return $"{volume} cannot be checked ({Files.Describe(error)})";
        return null;
    }

    private bool IsZfs(string volume) => Files.ReadText($"/run/udev/data/b{Files.ReadText($"{Volume(volume)}/dev")}")?.Contains("ID_FS_TYPE=zfs_member") == true;

    private string? NetworkUse(string name, string label)
    {
        string folder = $"{sysfs.Root}/class/net/{name}";
        if (Files.LinkName($"{folder}/master") is { } master) return $"{label} is a member of {master}";

        // A default route can also be written as two halves, each with a one-bit mask.
        if (Rows("/proc/self/net/route").Any(row => row is [_, _, _, _, _, _, _, "00000000" or "00000080", ..] && row[0] == name)
            || Rows("/proc/self/net/ipv6_route").Any(row => row is [_, "00" or "01", ..] && row[^1] == name))
        {
            return $"{label} carries the default route";
        }

        const string Upper = "upper_";
        return Files.Names(folder).Where(link => link.StartsWith(Upper, StringComparison.Ordinal))
            .Select(link => NetworkUse(link[Upper.Length..], $"{link[Upper.Length..]}, on {name},"))
            .FirstOrDefault(use => use is not null);
    }
}
