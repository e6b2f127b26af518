namespace Hotplugger.LabHarness;

/// <summary>A disk with a file system that a Linux guest has mounted.</summary>
internal sealed class MountedDisk(LinuxGuest guest)
{
    /// <summary>Call it while the host has the disk, and no other.</summary>
    public static void Format(LabHost lab) =>
        lab.Await("the disk is formatted", () =>
            lab.Try("test -b /dev/sd?; mkfs.ext4 -q /dev/sd?; udevadm settle").Status == 0
        );

    /// <summary>Drops an earlier mount, and waits for the disk.</summary>
    public void Mount() => guest.Run("umount -l /root; until mount -t ext4 -o sync /dev/sd? /root; do sleep 1; done");

    /// <summary>Whether the guest can write a file, and read it back past its cache.</summary>
    public bool Works()
    {
        string word = Guid.NewGuid().ToString("N")[..8];
        // With the shell's own commands, as each program takes the guest long to start. The bare folder would take the file too.
        string write = $"[ -d /root/lost+found ] && echo {word} >/root/f";
        string read = "echo 1 >/proc/sys/vm/drop_caches && read -r word </root/f";
        return guest.Run($"{write} && {read} && echo \"$word\"; true") == word;
    }
}
