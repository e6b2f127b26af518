namespace Hotplugger.LabTests;

public sealed class GuardTests : LabTest
{
    private const string Card = "card=$(ls /sys/bus/usb/devices/1-1/1-1:*/net); ";
    private const string Partition = "perl -e 'print pack \"x450 C x3 V V x48 n\", 0x83, 2048, 8192, 0x55aa' >/dev/sda; udevadm settle; partx -u /dev/sda; udevadm settle; ";
    private const string HoldUnseen = "mkfs.ext4 -q /dev/sda; systemd-run -q --collect -u user unshare -m sh -c 'mount /dev/sda /mnt; sleep 999'; "
        + "until [ -e /sys/fs/ext4/sda ]; do sleep 0.1; done";

    [Theory]
    [InlineData("mkfs.ext4 -q /dev/sda; mount /dev/sda /mnt", "umount /mnt", "sda is mounted on /mnt")]
    [InlineData("mkswap -q /dev/sda; swapon /dev/sda", "swapoff /dev/sda", "sda is swap")]
    [InlineData(Partition + "dmsetup create vault --table '0 8192 linear /dev/sda1 0'", "dmsetup remove --retry vault", "sda1 is a member of vault")]
    [InlineData("mdadm -q --create /dev/md7 --run --force -l1 -n1 --bitmap=none /dev/sda", "mdadm --stop /dev/md7", "sda is a member of md7")]
    [InlineData(HoldUnseen, "systemctl stop user", "sda is held exclusively")]
    // Debian has no ZFS module. Like that mount, a pool holds its disk with no trace but udev's label.
    [InlineData(HoldUnseen + "; udevadm settle; sed -i s/=ext4/=zfs_member/ /run/udev/data/b8:0", "systemctl stop user", "sda is a member of a ZFS pool")]
    [InlineData("systemd-run -q --collect -u user -p Type=exec -p StandardInput=file:/dev/sda sleep 999", "systemctl stop user", "has sda open")]
    public void A_disk_in_use_stays_with_the_host_until_it_is_free(string use, string free, string reason)
    {
        PlugDisk();
        StaysUntilFree(use, free, reason, "2-1", "usb-storage");
    }

    [Theory]
    [InlineData(Card + "ip link set $card up; ip route add default dev $card", "ip route del default", "carries the default route")]
    [InlineData(Card + "ip link add br7 type bridge; ip link set $card master br7", "ip link del br7", "is a member of br7")]
    [InlineData(Card + "ip link set $card up; ip link add link $card v7 up type vlan id 7; ip -6 route add default dev v7", "ip link del v7", "v7, on ")]
    public void A_network_card_in_use_stays_with_the_host_until_it_is_free(string use, string free, string reason)
    {
        Usb.NetworkCard("1");
        Usb.AwaitDrivers("1-1", "cdc_ether");
        StaysUntilFree($"udevadm settle; {use}", free, reason, "1-1", "cdc_ether");
    }

    [Fact]
    public void Take_busy_overrides_the_guard_and_reserve_alone_does_not()
    {
        PlugDisk();
        Host.Finally("umount /mnt");
        Host.Run("mkfs.ext4 -q /dev/sda; mount /dev/sda /mnt");
        var vm = StartWith("ports: 1-1, reserve: always");
        Host.AwaitJournal("sda is mounted");
        Host.Run("echo safe >/mnt/file; sync /mnt/file");

        Host.Reload(vm.With("ports: 1-1, take_busy: true"));

        vm.Has("2-1");
    }

    [Fact]
    public void A_device_that_a_program_has_claimed_stays_with_it_even_with_take_busy()
    {
        Usb.Keyboard("1");
        Usb.AwaitDrivers("1-1", "usbhid");
        // Perl stands in for pcscd or adb: the ioctl is USBDEVFS_CLAIMINTERFACE.
        Host.Finally("systemctl stop user");
        Host.Run($"""
            echo 1-1:1.0 >/sys/bus/usb/drivers/usbhid/unbind
            systemd-run -q --collect -u user perl -e 'open F, "+<", shift; ioctl F, 0x8004550f, my $n = pack "I", 0; sleep' $(udevadm info -rq name {Sockets.Devices}/1-1)
            """);
        Usb.AwaitDrivers("1-1", "usbfs");

        var vm = StartWith("ports: 1-1, take_busy: true");
        Host.AwaitJournal($"perl (pid {Host.Run("systemctl show -P MainPID user")}) has claimed it");
        vm.Has();

        Host.Run("systemctl stop user");
        vm.Has("1-1");
    }

    [Fact]
    public void A_device_that_another_QEMU_has_open_is_never_opened_twice()
    {
        Usb.Keyboard("1");
        Usb.AwaitDrivers("1-1", "usbhid");
        var stranger = new QemuVm(Host, "stranger") { User = "root" }.Start("-device usb-host,hostdevice=$(udevadm info -rq name /sys/bus/usb/devices/1-1)");

        var vm = StartWith("ports: 1-1");
        Host.AwaitJournal($"QEMU (pid {stranger.Pid}) has claimed it");
        vm.Has();

        stranger.Kill();
        vm.Has("1-1");
    }

    [Theory]
    [InlineData("never")]
    [InlineData("always")]
    public void A_device_that_is_not_authorized_is_reported_and_attached_once_someone_else_allows_it(string reserve)
    {
        Host.Finally($"echo 1 >{Sockets.Devices}/usb1/authorized_default");
        Host.Run($"echo 0 >{Sockets.Devices}/usb1/authorized_default");
        var vm = StartWith($"ports: 1-1, reserve: {reserve}");
        Usb.Keyboard("1");
        Host.AwaitJournal("it is not authorized");
        Assert.Equal("0", Host.Run($"cat {Sockets.Devices}/1-1/authorized"));

        Host.Run($"echo 1 >{Sockets.Devices}/1-1/authorized");

        vm.Has("1-1");
    }

    [Fact]
    public void A_driver_that_binds_late_is_taken_off_again()
    {
        var vm = StartWith("ports: 1-1");
        Usb.Keyboard("1");
        vm.Has("1-1");

        Host.Run("echo 1-1:1.0 >/sys/bus/usb/drivers/usbhid/bind");

        Usb.AwaitDrivers("1-1", "-");
        vm.Has("1-1");
    }

    private static void PlugDisk()
    {
        Usb.Stick("1");
        Host.Await("the disk is there", () => Host.Try("test -b /dev/sda; udevadm settle").Status == 0);
    }

    private static void StaysUntilFree(string use, string free, string reason, string device, string driver)
    {
        Host.Finally(free);
        Host.Run(use);
        var vm = StartWith("ports: 1-1");
        Host.AwaitJournal(reason);
        Assert.Equal(("", driver), (vm.Open(), Usb.Drivers(device)));

        Host.Run(free);
        vm.Has(device);
    }
}
