namespace Hotplugger.Lab;

/// <summary>A disk with a file system that a Linux guest has mounted.</summary>
internal sealed class MountedDisk(LinuxGuest guest)
{
    /// <summary>Call it while the host has the disk, and no other.</summary>
    public static void Format(LabHost lab) =>
        lab.Await("the disk is formatted", () =>
            lab.Try("test -b /dev/sd?; mkfs.ext4 -q /dev/sd?; udevadm settle").Status == 0
        );

    /// <summary>Drops an earlier mount, and waits for the disk.</summary>
    public void Mount() => guest.Run("umount -l /root; until mount -t ext4 /dev/sd? /root; do sleep 1; done");

    /// <summary>Whether the guest can write a file, and read it back past its cache.</summary>
    public bool Works()
    {
        string word = Guid.NewGuid().ToString("N")[..8];
        string write = $"echo {word} | dd of=/root/f conv=sync,fsync bs=4k";
        string read = "dd if=/root/f iflag=direct bs=4k";
        // /proc tells of the mount, as the folder below it would take the file too.
        string output = guest.Run($"grep -q /root /proc/mounts && {write} && {read} | head -n 1; true");
        return output.Contains(word);
    }
}
