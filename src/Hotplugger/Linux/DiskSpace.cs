namespace Hotplugger.Linux;

internal static unsafe class DiskSpace
{
    private const long LargestMargin = 16 * 1024 * 1024;

    /// <summary>Whether a new file of this size fits there, with a margin for whatever else is filling the disk.</summary>
    /// <param name="folder">If it is not there, the nearest above it counts.</param>
    public static bool HasRoom(string folder, long bytes)
    {
        Tmds.Linux.statvfs disk;
        if (Native.statvfs(folder, &disk) != 0)
        {
            return Path.GetDirectoryName(folder) is { } above && HasRoom(above, bytes);
        }

        long blockSize = (long)(ulong)disk.f_frsize;
        long margin = Math.Min(LargestMargin, (long)(ulong)disk.f_blocks * blockSize / 16);

        // Btrfs counts no inodes.
        bool hasInode = disk.f_files == 0 || disk.f_favail > 0;
        return hasInode && (long)(ulong)disk.f_bavail * blockSize >= bytes + margin;
    }
}
