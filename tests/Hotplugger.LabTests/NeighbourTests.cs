namespace Hotplugger.LabTests;

/// <summary>Beside the real programs that also follow a host's devices.</summary>
public sealed class NeighbourTests : LabTest
{
    [Theory]
    [InlineData("never")]
    [InlineData("running")]
    public void A_keyboard_that_was_allowed_in_USBGuard_by_hand_stays_allowed_on_its_way_there_and_back(string reserve)
    {
        Host.Finally($"systemctl stop usbguard; echo 1 | tee {Sockets.Devices}/usb*/authorized_default");
        Host.Run("echo 'allow with-interface 09:00:00' >/etc/usbguard/rules.conf; systemctl start usbguard");
        Host.Await("USBGuard runs", () => Host.Try("usbguard list-devices").Status == 0);
        var vm = StartWith($"ports: 1-1, reserve: {reserve}");
        Usb.Keyboard("1");
        Host.AwaitState("1-1", "unauthorized");
        Host.Await("USBGuard has blocked it", () => Host.Run("usbguard list-devices -b") != "");

        Host.Run("usbguard allow-device $(usbguard list-devices -b | cut -d: -f1)");
        vm.Has("1-1");
        vm.Kill();

        Usb.AwaitDrivers("1-1", "usbhid");
        AwaitQuiet();
        Assert.Equal(("", "usbhid"), (Host.Run("usbguard list-devices -b"), Usb.Drivers("1-1")));
    }

    [Fact]
    public void One_plug_runs_a_users_own_udev_rule_once_for_the_device_and_once_for_its_interface()
    {
        const string Rule = "/etc/udev/rules.d/90-mine.rules";
        Host.Finally($"rm {Rule} /run/plugs; udevadm control --reload");
        Host.Write(Rule, """ACTION=="add", SUBSYSTEM=="usb", RUN+="/bin/sh -c 'echo %k >>/run/plugs'" """);
        Host.Run("udevadm control --reload");
        var vm = StartWith("ports: 1-1, reserve: running");

        Usb.Keyboard("1");
        vm.Has("1-1");
        vm.Kill();

        Usb.AwaitDrivers("1-1", "usbhid");
        AwaitQuiet();
        Assert.Equal("1-1\n1-1:1.0", Host.Run("cat /run/plugs"));
    }

    [Fact]
    public void A_stick_that_udisks_has_mounted_stays_and_udisks_can_mount_it_again_after_its_VM()
    {
        const string Mount = "udisksctl mount --no-user-interaction -b /dev/sd?";
        Host.Finally("umount /dev/sd?; systemctl stop udisks2 polkit");
        Host.Run("systemctl start udisks2");
        Usb.Stick("1");
        MountedDisk.Format(Host);
        Host.Run("udevadm trigger -w /dev/sd?");
        Host.Await("udisks has mounted it", () => Host.Try(Mount).Status == 0);
        string folder = Host.Run("findmnt -n -o TARGET /dev/sd?");
        var vm = StartWith("ports: 1-1");
        Host.AwaitJournal($"is mounted on {folder};");

        Host.Run("udisksctl unmount --no-user-interaction -b /dev/sd?");
        vm.Has("2-1");
        Host.Await("udisks has lost it", () => !Host.Run("udisksctl status").Contains("QEMU HARDDISK"));
        vm.Kill();

        Host.Await("udisks has mounted it again", () => Host.Try(Mount).Status == 0);
    }
}
