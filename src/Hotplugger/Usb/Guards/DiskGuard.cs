using Hotplugger.Linux;
using Microsoft.Win32.SafeHandles;
using static Tmds.Linux.LibC;

namespace Hotplugger.Usb.Guards;

/// <summary>
/// Finds out whether the host depends on a device's disks. A disk that is found free stays locked
/// until this is disposed, so nothing can mount it between the check and the unbinding.
/// </summary>
internal sealed class DiskGuard(Sysfs sysfs, UsbPort port) : IDisposable
{
    private readonly List<SafeFileHandle> _locks = [];

    /// <summary>The device's disks and their partitions.</summary>
    private List<string> Volumes => field ??= sysfs.Provided(port, "block");

    private List<Mount> Mounts => field ??= Mount.All();

    /// <summary>A use that a few files tell of.</summary>
    public HostUse? FindPlainUse()
    {
        if (Volumes.Count == 0)
        {
            return null;
        }

        foreach (string volume in Volumes)
        {
            if (MountOrSwap(volume) is { } use)
            {
                return new HostUse(UseKind.Disk, $"{volume} is {use}") { GoesOn = WhetherStillMounted(volume) };
            }
        }

        return Membership(Volumes) ?? KernelUsers.Find(sysfs, Volumes) ?? FindListing();
    }

    /// <summary>
    /// Returns who keeps us from it. Every user in the kernel holds its disk exclusively: ZFS, further Btrfs members,
    /// mounts in other namespaces. Asking for the whole disk also fails if only a partition is held.
    /// </summary>
    public HostUse? Lock()
    {
        var obstacles = Volumes.Where(volume => !IsPartition(volume)).Select(Lock);
        return obstacles.FirstOrDefault(obstacle => obstacle is not null);
    }

    /// <summary>The device's disks and partitions, and the volumes and arrays that are built on them.</summary>
    public List<string> Stack() => [.. Volumes.SelectMany(WithAllAbove).Distinct()];

    /// <summary>Writes out what the host has yet to write to the device's disks, before they are taken while in use.</summary>
    public void Flush()
    {
        var stack = Stack();
        List<string> folders = [.. stack.Select(MountPointOf).OfType<string>()];
        if (folders.Count == 0 && Lock() is not null)
        {
            // A pool, or a mount in a container, has no folder here to ask for it by.
            Native.sync();
        }

        foreach (string folder in folders)
        {
            using var mounted = Files.Open(folder, O_RDONLY | O_NONBLOCK, out _);
            _ = Native.syncfs(mounted?.Number() ?? -1);
        }

        // FUSE file systems and plain programs write through the disk's own cache.
        foreach (string volume in stack)
        {
            using var disk = Files.Open($"/dev/{volume}", O_RDONLY | O_NONBLOCK, out _);
            _ = fsync(disk?.Number() ?? -1);
        }
    }

    public void Dispose() => _locks.ForEach(disk => disk.Dispose());

    private static SafeFileHandle? OpenExclusively(string volume, out int error) =>
        Files.Open($"/dev/{volume}", O_RDONLY | O_EXCL | O_NONBLOCK, out error);

    private static bool IsHeld(string volume)
    {
        using var disk = OpenExclusively(volume, out int error);
        return error == EBUSY;
    }

    /// <summary>LVM joins the group's name to the volume's with a dash, and doubles the dashes within them.</summary>
    private static string VolumeGroupOf(string mappedName) =>
        mappedName.Replace("--", "/").Split('-')[0].Replace('/', '-');

    private string Folder(string volume) => $"{sysfs.Root}/class/block/{volume}";

    private string? MappedName(string volume) => Files.ReadText($"{Folder(volume)}/dm/name");

    private string NameOf(string volume) => MappedName(volume) ?? volume;

    private bool IsPartition(string volume) => File.Exists($"{Folder(volume)}/partition");

    private string? MountOrSwap(string volume)
    {
        if (MountPointOf(volume) is { } folder)
        {
            return $"mounted on {folder}";
        }
        return Files.ReadRows("/proc/swaps").Any(row => row.FirstOrDefault() == $"/dev/{volume}") ? "swap" : null;
    }

    /// <summary>Null if it is not mounted.</summary>
    private Func<bool>? WhetherStillMounted(string volume) => MountOf(volume) is { } mount ? mount.IsStillThere : null;

    private string? MountPointOf(string volume) => MountOf(volume)?.Folder;

    private Mount? MountOf(string volume)
    {
        string source = MappedName(volume) is { } name ? $"/dev/mapper/{name}" : $"/dev/{volume}";
        string? number = Files.ReadText($"{Folder(volume)}/dev");

        // Btrfs mounts under a made-up device number, so the source counts too.
        return Mounts.Find(mount => mount.DeviceNumber == number || mount.Source == source);
    }

    /// <summary>udev assembles LVM volumes and md arrays by itself, on any disk that a VM gives back.</summary>
    private HostUse? Membership(List<string> volumes)
    {
        string? member = volumes.Find(volume => HoldersOf(volume).Length > 0);
        if (member is null)
        {
            return null;
        }

        string membership = $"{member} is a member of {NameOf(HoldersOf(member)[0])}";
        var stack = volumes.SelectMany(HoldersOf).SelectMany(WithAllAbove).ToList();
        foreach (string volume in stack)
        {
            if (MountOrSwap(volume) is { } use)
            {
                return new HostUse(UseKind.Disk, $"{membership}, and {NameOf(volume)} is {use}")
                {
                    GoesOn = WhetherStillMounted(volume),
                };
            }
        }

        return new HostUse(
            UseKind.Disk,
            membership,
            [.. stack.Where(volume => !IsPartition(volume)).Select(StopCommand).Distinct()]
        );
    }

    private string[] HoldersOf(string volume) => Files.Names($"{Folder(volume)}/holders");

    /// <summary>From the top down, which is the order in which they can be stopped.</summary>
    private IEnumerable<string> WithAllAbove(string volume)
    {
        var partitions = Files.Names(Folder(volume)).Where(name => name.StartsWith(volume, StringComparison.Ordinal));
        return partitions.Concat(HoldersOf(volume)).SelectMany(WithAllAbove).Append(volume);
    }

    private string StopCommand(string volume)
    {
        if (MappedName(volume) is not { } name)
        {
            return volume.StartsWith("md", StringComparison.Ordinal)
                ? $"mdadm --stop /dev/{volume}"
                : $"echo 1 >/sys/block/{volume}/bcache/stop";
        }

        string? maker = Files.ReadText($"{Folder(volume)}/dm/uuid")?.Split('-')[0];
        return maker switch
        {
            "LVM" => $"vgchange -an {VolumeGroupOf(name)}",
            "CRYPT" => $"cryptsetup close {name}",
            _ => $"dmsetup remove {name}",
        };
    }

    private HostUse? FindListing()
    {
        var listed = new ListedDisks();
        var listings = listed.All(Mounts);
        foreach (string volume in Volumes)
        {
            List<string> names = [volume, .. listed.LinksOf(Files.ReadText($"{Folder(volume)}/dev")) ?? []];
            if (listings.Find(one => names.Contains(one.Name) || listed.VolumeOf(one) == volume) is { } listing)
            {
                return new HostUse(UseKind.Disk, $"{volume} is listed in {listing}")
                {
                    Until = "that line is gone",
                    GoesOn = () => listed.StillHas(listing),
                };
            }
        }

        return null;
    }

    private HostUse? Lock(string volume)
    {
        if (OpenExclusively(volume, out int error) is { } disk)
        {
            _locks.Add(disk);
            return null;
        }

        if (error == EBUSY)
        {
            string holder = Volumes.Find(IsZfs) is { } member
                ? $"{member} is a member of a ZFS pool"
                : $"{volume} is held exclusively, as by a pool or a mount in a container";
            return new HostUse(UseKind.Disk, holder) { GoesOn = () => IsHeld(volume) };
        }

        bool isDenied = error == EACCES || error == EPERM;
        return isDenied ? new HostUse(UseKind.Disk, $"{volume} cannot be checked ({Files.Describe(error)})") : null;
    }

    private bool IsZfs(string volume)
    {
        string? number = Files.ReadText($"{Folder(volume)}/dev");
        return Files.ReadText($"/run/udev/data/b{number}")?.Contains("ID_FS_TYPE=zfs_member") == true;
    }
}
