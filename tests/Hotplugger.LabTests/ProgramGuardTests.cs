namespace Hotplugger.LabTests;

/// <summary>Programs and VMs that work with a device through the nodes of its host drivers.</summary>
[Trait("Lab", "second")]
public sealed class ProgramGuardTests : LabTest
{
    [Fact]
    public void A_keyboard_that_another_VM_reads_through_evdev_is_busy_also_with_take_busy()
    {
        string node = PlugKeyboardAndFind("*/input/*/event*", "/dev/input");
        var reader = new QemuVm(Host, "reader") { User = "root" }.Start($"-object input-linux,id=keys,evdev={node}");

        var vm = StartWith("ports: 1-1, take_busy: true");

        Host.AwaitState("1-1", "busy");
        Assert.StartsWith($"QEMU (pid {reader.Pid}) has {node} open", Host.StatusOf("1-1").Reason);
        Assert.DoesNotContain("take_busy", Host.StatusOf("1-1").Reason);
        Assert.Equal("usbhid", Usb.Drivers("1-1"));
        reader.Kill();
        vm.Has("1-1");
    }

    [Fact]
    public void Programs_that_open_everything_do_not_keep_a_keyboard_and_one_that_works_with_it_does()
    {
        string events = PlugKeyboardAndFind("*/input/*/event*", "/dev/input");
        string raw = Find("1-1:1.0/*/hidraw/*", "/dev");
        Hold("some-compositor", events);
        Hold("systemd-logind", raw);
        Hold("flasher", raw);

        var vm = StartWith("ports: 1-1, reserve: running");

        Host.AwaitState("1-1", "busy");
        Assert.Matches($@"flasher \(pid \d+\) has {raw} open", Host.StatusOf("1-1").Reason);
        Host.Run("systemctl stop held-by-flasher");
        vm.Has("1-1");
    }

    [Fact]
    public void A_serial_bridge_that_a_container_knows_by_another_name_is_busy_until_take_busy_is_set()
    {
        Host.PrepareMadeUpDevices();
        var bridge = Usb.MadeUp(1, Shapes.SerialBridge);
        Host.Await("its tty is there", () => Host.Try("test -c /dev/ttyACM0").Status == 0);
        Host.Finally("rm /dev/zigbee");
        Host.Run("cp -a /dev/ttyACM0 /dev/zigbee");
        Hold("zigbee2mqtt", "/dev/zigbee");

        var vm = StartWith($"ports: {bridge.Name}");

        Host.AwaitState(bridge.Name, "busy");
        Assert.Matches("zigbee2mqtt .* has /dev/ttyACM0 open.*'take_busy: true'", Host.StatusOf(bridge.Name).Reason);
        Assert.Equal("cdc_acm", Usb.Drivers(bridge.Name));
        Host.Reload(vm.With($"ports: {bridge.Name}, take_busy: true"));
        vm.Has(bridge.Name);
    }

    [Fact]
    public void A_disk_whose_sg_node_is_in_use_is_busy()
    {
        Usb.Stick("1");
        Host.Await("its node is there", () => Host.Try("modprobe sg; test -c /dev/sg0; udevadm settle").Status == 0);
        Hold("burner", "/dev/sg0");

        var vm = StartWith("ports: 1-1");

        Host.AwaitJournal("has /dev/sg0 open");
        Host.Run("systemctl stop held-by-burner");
        vm.Has("2-1");
    }

    [Fact]
    public void Take_busy_leaves_a_disk_that_carries_another_VMs_drive()
    {
        Usb.Stick("1");
        Host.Await("the disk is there", () => Host.Try("test -b /dev/sda; udevadm settle").Status == 0);
        Host.Finally("dmsetup remove --retry drive");
        Host.Run("dmsetup create drive --table '0 8192 linear /dev/sda 0'");
        var other = new QemuVm(Host, "other") { User = "root" }.Start(
            "-drive if=none,format=raw,file=/dev/mapper/drive"
        );

        StartWith("ports: 1-1, take_busy: true");

        Host.AwaitJournal($"QEMU (pid {other.Pid}) has /dev/dm-0 open");
        Assert.Equal("usb-storage", Usb.Drivers("2-1"));
    }

    [Fact]
    public void Take_busy_writes_out_a_mounted_disk_before_it_takes_it()
    {
        Usb.Stick("1");
        Host.Await("the disk is there", () => Host.Try("test -b /dev/sda; udevadm settle").Status == 0);
        Host.Finally("umount /mnt");
        Host.Run("mkfs.ext4 -q /dev/sda; mount -o commit=600 /dev/sda /mnt");
        var vm = StartWith("ports: []");
        Host.Run("echo precious >/mnt/file");

        Host.Reload(vm.With("ports: 1-1, take_busy: true"));
        vm.Has("2-1");

        Host.Run("umount /mnt; hotplugger detach 1-1");
        Host.Await("the disk is back", () => Host.Try("mount /dev/sd? /mnt").Status == 0);
        Assert.Equal("precious", Host.Run("cat /mnt/file"));
    }

    private static string PlugKeyboardAndFind(string pattern, string folder)
    {
        Usb.Keyboard("1");
        Usb.AwaitDrivers("1-1", "usbhid");
        return Find($"1-1:1.0/{pattern}", folder);
    }

    private static string Find(string pattern, string folder) =>
        $"{folder}/{Host.Run($"udevadm settle; basename {Sockets.Devices}/{pattern}")}";

    /// <summary>Starts a program of this name that keeps the node open.</summary>
    private static void Hold(string program, string node)
    {
        Host.Finally($"systemctl stop held-by-{program}; rm /var/tmp/{program}");
        Host.Run($"cp /bin/sleep /var/tmp/{program}");
        Host.Run(
            $"systemd-run -q --collect -u held-by-{program} -p Type=exec -p StandardInput=file:{node} /var/tmp/{program} 999"
        );
    }
}
