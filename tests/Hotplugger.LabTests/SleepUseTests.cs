namespace Hotplugger.LabTests;

/// <summary>A Linux guest judges what a sleep does to its keyboard and to a disk that it has mounted.</summary>
public sealed class SleepUseTests : LabTest
{
    [Fact]
    public void Keys_arrive_and_the_mount_stays_after_a_sleep() =>
        SleepWithKeyboardAndDisk(LinuxGuest.StartInQemu(Host, "linux"), "never");

    [Fact]
    [Trait("Length", "long")]
    public void Keys_arrive_and_the_mount_stays_in_a_confined_domain() =>
        SleepWithKeyboardAndDisk(LinuxGuest.StartInLibvirt(Host, "linux"), "never", "running");

    [Theory]
    [InlineData("usb-storage")]
    [InlineData("uas")]
    [Trait("Length", "long")]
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
    [Trait("Length", "long")]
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

    [Fact]
    [Trait("Length", "long")]
    public void A_disk_that_QEMU_has_closed_gets_a_fresh_plug_and_the_user_is_told_to_mount_it_again()
    {
        var guest = LinuxGuest.StartInQemu(Host, "linux");
        Host.StartDaemon(guest.Vm.With("ports: 1-1, reserve: running"));
        Usb.Stick("1", "holiday");
        guest.AwaitStick("holiday");
        guest.Run("while dd if=/dev/sda of=/dev/null bs=64k iflag=direct; do :; done >/dev/null 2>&1 &");

        // A reset ends a transfer that is under way, which QEMU takes for an unplug.
        Host.Await("QEMU has closed it", () => ResetAndTell(guest.Vm));

        Host.Await("the warning", () => Host.Journal("-o cat -p warning").Contains("the guest must mount it again"));
        Assert.Contains("the guest must mount it again", Host.StatusOf("2-1").Reason);
        guest.AwaitStick("holiday");
    }

    private static bool ResetAndTell(NestedVm vm)
    {
        Usb.Reset("2-1");
        Thread.Sleep(TimeSpan.FromSeconds(3));
        return vm.Attaches > 1;
    }

    private static void SleepWithKeyboardAndDisk(LinuxGuest guest, params string[] reserves)
    {
        var disk = new MountedDisk(guest);
        Usb.Keyboard("1");
        Usb.Stick("2");
        MountedDisk.Format(Host);
        Host.StartDaemon(guest.Vm.With("ports: [1-1, 1-2]"));
        disk.Mount();
        guest.AwaitKey();

        foreach (string reserve in reserves)
        {
            Host.Reload(guest.Vm.With($"ports: [1-1, 1-2], reserve: {reserve}"));
            Host.Run("dmesg -C");
            Host.Sleep();

            guest.AwaitKey();
            Assert.True(disk.Works());
            Assert.Equal(0, LabHost.CountBindings(Host.Run("dmesg")));
        }
        Assert.Equal("", Host.Journal("-o cat -p warning"));
    }
}
