namespace Hotplugger.LabTests;

[Trait("Lab", "second")]
public sealed class GuardTests : LabTest
{
    private const string Card = "card=$(ls /sys/bus/usb/devices/1-1/1-1:*/net); ";
    private const string Partition =
        "perl -e 'print pack \"x450 C x3 V V x48 n\", 0x83, 2048, 8192, 0x55aa' >/dev/sda; udevadm settle; partx -u /dev/sda; udevadm settle; ";
    private const string HoldUnseen =
        "mkfs.ext4 -q /dev/sda; systemd-run -q --collect -u user unshare -m sh -c 'mount /dev/sda /mnt; sleep 999'; "
        + "until [ -e /sys/fs/ext4/sda ]; do sleep 0.1; done";

    private const string Format = "mkfs.ext4 -q -L 'my films' /dev/sda; udevadm settle; udevadm trigger -w /dev/sda; ";
    private const string Configfs = "mountpoint -q /sys/kernel/config || mount -t configfs none /sys/kernel/config; ";
    private const string ScsiTarget = "/sys/kernel/config/target/core/fileio_0";
    private const string NvmeTarget = "/sys/kernel/config/nvmet/subsystems/store";

    /// <summary>The card's wire leads nowhere, so the server is in a namespace, on a macvlan beside the client's.</summary>
    private const string Connect =
        "ip link add far link $card type macvlan mode bridge; ip link add near link $card up type macvlan mode bridge; "
        + "ip address add 192.0.2.1/24 dev near; "
        + "systemd-run -q --collect -u server -p Type=exec -p PrivateNetwork=yes socat TCP-LISTEN:7,fork PIPE; server=$(systemctl show -P MainPID server); "
        + "ip link set far netns $server; nsenter -t $server -n sh -ec 'ip link set far up; ip address add 192.0.2.2/24 dev far'; "
        + "systemd-run -q --collect -u client socat -u TCP:192.0.2.2:7,retry=50,interval=0.2 /dev/null; "
        + "timeout 30 sh -c 'until ss -Htn | grep -q ESTAB.*192.0.2.2:7; do sleep 0.2; done'";

    [Theory]
    [InlineData("mkfs.ext4 -q /dev/sda; mount /dev/sda /mnt", "umount /mnt", "sda is mounted on /mnt")]
    [InlineData("mkswap -q /dev/sda; swapon /dev/sda", "swapoff /dev/sda", "sda is swap")]
    [InlineData(
        Partition + "dmsetup create vault --table '0 8192 linear /dev/sda1 0'",
        "dmsetup remove --retry vault",
        "sda1 is a member of vault"
    )]
    [InlineData(
        "mdadm -q --create /dev/md7 --run --force -l1 -n1 --bitmap=none /dev/sda",
        "mdadm --stop /dev/md7",
        "sda is a member of md7; it follows once it is free, so run 'mdadm --stop /dev/md7'"
    )]
    [InlineData(HoldUnseen, "systemctl stop user", "sda is held exclusively")]
    // Debian has no ZFS module. Like that mount, a pool holds its disk with no trace but udev's label.
    [InlineData(
        HoldUnseen + "; udevadm settle; sed -i s/=ext4/=zfs_member/ /run/udev/data/b8:0",
        "systemctl stop user",
        "sda is a member of a ZFS pool"
    )]
    [InlineData(
        "systemd-run -q --collect -u user -p Type=exec -p StandardInput=file:/dev/sda sleep 999",
        "systemctl stop user",
        "has sda open"
    )]
    [InlineData(
        Format + @"printf '# none\nLABEL=my\\040films /mnt ext4 nofail\n' >/etc/fstab",
        ": >/etc/fstab",
        "sda is listed in /etc/fstab, line 2"
    )]
    [InlineData(
        Format + "echo vault UUID=$(blkid -o value -s UUID /dev/sda) none noauto >/etc/crypttab",
        "rm /etc/crypttab",
        "sda is listed in /etc/crypttab, line 1"
    )]
    [InlineData(
        Format + "systemd-mount -q --automount=yes /dev/sda /srv/my-films",
        "systemd-umount /srv/my-films",
        @"sda is listed in /run/systemd/transient/srv-my\x2dfilms.mount, line"
    )]
    [InlineData("losetup -o 4096 -f /dev/sda", "losetup -D", "sda is under /dev/loop0")]
    [InlineData(
        "modprobe target_core_file; "
            + Configfs
            + $"mkdir -p {ScsiTarget}/lun; cd {ScsiTarget}/lun; echo fd_dev_name=/dev/sda >control; echo 1 >enable",
        $"rmdir {ScsiTarget}/lun {ScsiTarget}",
        "sda is exported by the SCSI target, as lun"
    )]
    [InlineData(
        "modprobe nvmet; "
            + Configfs
            + $"mkdir -p {NvmeTarget}/namespaces/1; cd {NvmeTarget}/namespaces/1; printf /dev/sda >device_path; echo 1 >enable",
        $"rmdir {NvmeTarget}/namespaces/1 {NvmeTarget}",
        "sda is exported over NVMe, in store"
    )]
    public void A_disk_in_use_stays_with_the_host_until_it_is_free(string use, string free, string reason)
    {
        PlugDisk();
        StaysUntilFree(use, free, reason, "2-1", "usb-storage");
    }

    [Theory]
    [InlineData(
        Card + "ip link set $card up; ip route add default dev $card",
        "ip route del default",
        "carries the default route"
    )]
    [InlineData(
        Card + "ip link add br7 type bridge; ip link set $card master br7",
        "ip link del br7",
        "is a member of br7"
    )]
    [InlineData(
        Card + "ip link set $card up; ip link add link $card v7 up type vlan id 7; ip -6 route add default dev v7",
        "ip link del v7",
        "v7, on "
    )]
    [InlineData(
        Card + "ip link set $card up; " + Connect,
        "systemctl stop client; systemctl stop server; ip link del near",
        "carries a connection to 192.0.2.2"
    )]
    [InlineData(
        Card + "ip link set $card up; ip route add default dev $card table 100",
        "ip route flush table 100",
        "carries the route to 0.0.0.0/0 in table 100"
    )]
    [InlineData(
        Card + "ip link set $card up; ip route add 198.51.100.0/24 nexthop dev lo nexthop dev $card",
        "ip route del 198.51.100.0/24",
        "carries the route to 198.51.100.0/24 in table main"
    )]
    [InlineData(
        Card + "ip netns add box; ip link set $card netns box",
        "ip -n box link set $(ip netns exec box ls /sys/class/net | grep ^en) netns 1; ip netns del box",
        "is in another namespace"
    )]
    public void A_network_card_in_use_stays_with_the_host_until_it_is_free(string use, string free, string reason)
    {
        Usb.NetworkCard("1");
        Usb.AwaitDrivers("1-1", "cdc_ether");

        // What the network was using follows only after a while, for which 'attach' does not wait.
        StaysUntilFree($"udevadm settle; {use}", $"{free}; hotplugger attach 1-1 windows", reason, "1-1", "cdc_ether");
    }

    [Fact]
    public void A_listed_disk_that_is_plugged_in_while_the_VM_runs_stays_and_another_disk_goes()
    {
        const string Id = "0b5e55ed-0000-4000-8000-000000000001";
        PlugDisk();
        string start = Host.Run($"mkswap -q -U {Id} /dev/sda; head -c 4096 /dev/sda | base64");
        Usb.UnplugAll();
        Host.Finally(": >/etc/fstab");
        Host.Write("/etc/fstab", $"UUID={Id} none swap noauto");
        var vm = StartWith("ports: [1-1, 1-2]");

        Usb.Stick("2");
        vm.Has("2-2");
        Usb.Stick("1", Convert.FromBase64String(start));

        Host.AwaitJournal("is listed in /etc/fstab, line 1");
        vm.Has("2-2");
    }

    [Fact]
    public void A_listed_disk_stays_from_the_moment_that_udev_has_made_its_link()
    {
        PlugDisk();
        Host.Finally(": >/etc/fstab; rm -f /dev/disk/by-label/backup");
        Host.Write("/etc/fstab", "LABEL=backup /mnt ext4 noauto");
        Host.Run("mkdir -p /dev/disk/by-label; ln -s ../../sda /dev/disk/by-label/backup; rm /run/udev/data/b8:0");

        var vm = StartWith("ports: 1-1");

        Host.AwaitJournal("is listed in /etc/fstab, line 1");
        Assert.Equal("", vm.Open());
    }

    [Fact]
    public void A_device_that_usbip_exports_stays_also_with_take_busy_and_reserve()
    {
        Usb.Keyboard("1");
        Usb.AwaitDrivers("1-1", "usbhid");
        Host.Finally("usbip unbind -b 1-1");
        Host.Run("modprobe usbip-host; usbip bind -b 1-1");

        var vm = StartWith("ports: 1-1, take_busy: true, reserve: running");

        Host.AwaitJournal("usbip exports it");
        vm.Has();
        Host.Run("usbip unbind -b 1-1");
        vm.Has("1-1");
        Assert.DoesNotContain("Cannot reserve", Host.Journal());
    }

    [Fact]
    public void A_TV_stick_whose_nodes_hang_on_the_device_stays_while_a_program_has_one_open()
    {
        const string Node = "/dev/dvb/adapter0/demux0";
        Host.PrepareMadeUpDevices();
        var stick = Usb.MadeUp(1, Shapes.TvStick);
        Host.Await("its driver has made its nodes", () => Host.Try($"test -c {Node}").Status == 0);
        Host.Finally("systemctl stop recorder");
        Host.Run($"systemd-run -q --collect -u recorder -p Type=exec -p StandardInput=file:{Node} sleep 999");

        var vm = StartWith($"ports: {stick.Name}");

        Host.AwaitJournal($"has {Node} open");
        Host.Run($"systemctl stop recorder; hotplugger attach {stick.Name} {vm.Name}");
        vm.Has(stick.Name);
    }

    [Fact]
    public void A_network_card_that_carries_another_VMs_macvtap_stays_also_with_take_busy()
    {
        Usb.NetworkCard("1");
        Usb.AwaitDrivers("1-1", "cdc_ether");
        Host.Run($"udevadm settle; {Card} ip link add link $card tap7 up type macvtap; udevadm settle");
        string node = $"/dev/tap{Host.Run("cat /sys/class/net/tap7/ifindex")}";
        var other = new QemuVm(Host, "other") { User = "root" }.Start($"-netdev tap,id=wire,fd=7 7<>{node}");

        var vm = StartWith("ports: 1-1, take_busy: true");

        Host.AwaitJournal($"QEMU (pid {other.Pid}) has {node} open");
        Assert.Equal("cdc_ether", Usb.Drivers("1-1"));
        other.Kill();
        vm.Has("1-1");
    }

    [Fact]
    public void The_uplink_stays_with_the_host_while_it_is_down_around_a_sleep()
    {
        Usb.NetworkCard("1");
        Usb.AwaitDrivers("1-1", "cdc_ether");
        Host.Run($"udevadm settle; {Card} ip link set $card up; ip route add default dev $card");
        var vm = StartWith("ports: 1-1, reserve: running");
        Host.AwaitJournal("carries the default route");

        Host.Run($"{Card} ip link set $card down");
        Host.Sleep();
        Host.Run("sleep 7");

        Assert.Equal(("", "cdc_ether"), (vm.Open(), Usb.Drivers("1-1")));
        Assert.Contains("60 s after a sleep", Host.StatusOf("1-1").Reason);
    }

    [Fact]
    public void A_take_that_is_stuck_in_the_kernel_holds_up_no_other_device_of_that_VM()
    {
        PlugDisk();
        Host.Finally("dmsetup resume slow; umount /mnt; dmsetup remove --retry slow");
        Host.Run("dmsetup create slow --table '0 16384 linear /dev/sda 0'; udevadm settle");
        Host.Run("mkfs.ext4 -q /dev/mapper/slow; mount /dev/mapper/slow /mnt; udevadm settle");
        Host.Run("echo unwritten >/mnt/file; dmsetup suspend --nolockfs --noudevsync slow");
        var vm = StartWith("ports: [1-1, 1-2], quirks: {class: mass-storage, take_busy: true}");
        Host.AwaitJournal("the kernel has not finished a call on it");

        Usb.Keyboard("2");

        vm.Has("1-2");
        Host.Run("dmsetup resume slow");
        vm.Has("1-2", "2-1");
    }

    [Fact]
    public void Assign_warns_of_a_mounted_disk_behind_a_hub()
    {
        Usb.Hub("1");
        Usb.Stick("1.1");
        Host.Await("the disk is there", () => Host.Try("test -b /dev/sda; udevadm settle").Status == 0);
        Host.Finally("umount /mnt");
        Host.Run("mkfs.ext4 -q /dev/sda; mount /dev/sda /mnt");
        var vm = StartWith("ports: []");

        Assert.Contains("sda is mounted on /mnt", Host.Run($"hotplugger assign {vm.Name} 1-1 2>&1 >/dev/null"));
        Host.Run("hotplugger unassign 1-1");
        string asked = Host.Try($"socat -,ignoreeof EXEC:'hotplugger assign {vm.Name} 1-1',pty,stderr <<<y").Output;

        Assert.Contains("Exclude it", asked);
        Assert.Contains("excludes the device", Host.StatusOf("1-1.1").Reason);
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
    public void A_disk_whose_volumes_udev_activated_when_its_VM_stopped_is_freed_by_the_command_in_the_reason()
    {
        PlugDisk();
        Host.Finally("vgchange -an my-data");
        Host.Run("vgcreate -q my-data /dev/sda; lvcreate -q -L 4M -n home my-data; vgchange -an my-data");
        var vm = StartWith("ports: 1-1");
        vm.Has("2-1");
        vm.Kill();
        Host.Await("udev has activated the volume", () =>
            Host.Try("test -e /dev/my-data/home; udevadm settle").Status == 0
        );

        vm.Start();

        Host.AwaitJournal("run 'vgchange -an my-data'");
        Host.Run("vgchange -an my-data");
        vm.Has("2-1");
    }

    [Fact]
    public void A_network_card_whose_default_route_is_worse_than_the_hosts_is_not_in_use()
    {
        Usb.NetworkCard("1");
        Usb.AwaitDrivers("1-1", "cdc_ether");
        Host.Finally("ip link del main");
        Host.Run(
            $"""
            udevadm settle; {Card} ip link set $card up; ip route add default dev $card metric 600
            ip link add main up type veth peer name other; ip link set other up; ip route add default dev main metric 700
            """
        );
        var vm = StartWith("ports: 1-1");
        Host.AwaitJournal("carries the default route");

        Host.Run($"ip route add default dev main metric 100; hotplugger attach 1-1 {vm.Name}");

        vm.Has("1-1");
    }

    [Fact]
    public void A_device_that_another_QEMU_has_open_is_never_opened_twice()
    {
        Usb.Keyboard("1");
        Usb.AwaitDrivers("1-1", "usbhid");
        var stranger = new QemuVm(Host, "stranger") { User = "root" }.Start(
            "-device usb-host,hostdevice=$(udevadm info -rq name /sys/bus/usb/devices/1-1)"
        );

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
    public void A_driver_that_binds_late_is_kept_off_or_taken_off_again()
    {
        // On a held port the kernel itself lets no driver bind.
        var vm = StartWith("ports: [1-1, 1-2], reserve: never");
        Usb.Keyboard("1");
        Usb.NetworkCard("2");
        vm.Has("1-1", "1-2");
        Usb.AwaitDrivers("1-2", "-");

        Assert.Contains("write error", Host.Try("echo 1-1:1.0 2>&1 >/sys/bus/usb/drivers/usbhid/bind").Output);
        // A device with several configurations cannot be claimed ahead of its guest.
        Host.Run("echo 1-2:1.0 >/sys/bus/usb/drivers/cdc_ether/bind");

        Usb.AwaitDrivers("1-2", "-");
        vm.Has("1-1", "1-2");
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
