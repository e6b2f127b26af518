namespace Hotplugger.LabTests;

/// <summary>A Linux guest judges what the less usual kinds of sleep do to a disk that it has mounted.</summary>
[Trait("Length", "long")]
public sealed class SleepUseTests : LabTest
{
    [Theory]
    [InlineData("usb-storage")]
    [InlineData("uas")]
    public void The_mount_outlasts_a_sleep_that_bypasses_systemd_as_with_QEMUs_own_passthrough(string driver)
    {
        var guest = LinuxGuest.StartInQemu(Host, "linux", user: "root");
        var disk = new MountedDisk(guest);
        Action<string, string> plug = driver == "uas" ? Usb.UasDisk : Usb.Stick;
        plug("1", "");
        MountedDisk.Format(Host);
        guest.Vm.Monitor("device_add usb-host,id=own,hostbus=2,hostport=1");
        disk.Mount();
        Host.SleepPastSystemd();
        Host.Run("udevadm settle");
        bool worksWithQemusOwn = disk.Works();
        guest.Run("umount -l /root");
        guest.Vm.Monitor("device_del own");

        Host.StartDaemon(guest.Vm.With("ports: 1-1"));
        disk.Mount();
        Host.SleepPastSystemd();

        Host.Await("QEMU's claim, before the guest uses the disk", "2-1", guest.Vm.Claimed);
        Assert.Equal((true, true), (worksWithQemusOwn, disk.Works()));
        Assert.DoesNotContain("Detached", Host.Journal());
    }

    [Fact]
    public void The_mount_outlasts_a_wake_that_resets_nothing()
    {
        var guest = LinuxGuest.StartInQemu(Host, "linux");
        var disk = new MountedDisk(guest);
        Usb.StickOnEhci();
        MountedDisk.Format(Host);
        Host.StartDaemon(guest.Vm.With("ports: 3-1"));
        disk.Mount();

        Host.Run("dmesg -C");
        Host.Sleep();

        Assert.True(disk.Works());
        Assert.DoesNotContain("usb 3-1: reset", Host.Run("dmesg"));
        Assert.DoesNotContain("Detached", Host.Journal());
    }
}
