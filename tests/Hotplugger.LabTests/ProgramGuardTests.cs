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
    public void A_lighting_tool_of_any_name_does_not_keep_a_keyboard_from_the_switch()
    {
        Host.PrepareMadeUpDevices();
        var keyboard = Usb.MadeUp(1, Shapes.LitKeyboard);
        Hold("some-lights", "/dev/hidraw1");
        Hold("some-solaar", "/dev/hidraw0");
        var vm = StartVm();
        Host.StartSwitch($"ports: {keyboard.Name}", vm);

        Host.Run("hotplugger switch");

        vm.Has(keyboard.Name);
    }

    [Fact]
    public void A_UPS_whose_hiddev_node_a_service_has_open_stays_and_a_program_that_only_probes_keeps_nothing()
    {
        Host.PrepareMadeUpDevices();
        var ups = Usb.MadeUp(1, Shapes.Ups);
        var service = new Neighbour(Host, "apcupsd", "/dev/usb/hiddev0");
        Hold(".upowerd-wrapped", "/dev/usb/hiddev0");

        var vm = StartWith($"ports: {ups.Name}, reserve: running");

        Host.AwaitState(ups.Name, "busy");
        Assert.Matches(@"apcupsd \(pid \d+\) has /dev/usb/hiddev0 open.*'exclude'", Host.StatusOf(ups.Name).Reason);
        Assert.Equal("usbhid", Usb.Drivers(ups.Name));
        service.Stop();
        Host.Run($"hotplugger attach {ups.Name} {vm.Name}");
        vm.Has(ups.Name);
    }

    [Fact]
    public void A_serial_stick_stays_while_its_service_restarts_and_follows_once_it_has_been_free_for_a_while()
    {
        Host.PrepareMadeUpDevices();
        var stick = Usb.MadeUp(1, Shapes.SerialBridge);
        var service = new Neighbour(Host, "zigbee2mqtt", "/dev/ttyACM0");
        var vm = StartWith($"ports: {stick.Name}, reserve: running");
        Host.AwaitState(stick.Name, "busy");

        service.Stop();
        Host.Run("sleep 5");

        Assert.Equal(("", "cdc_acm"), (vm.Open(), Usb.Drivers(stick.Name)));
        Assert.Contains("was using it just now (zigbee2mqtt", Host.StatusOf(stick.Name).Reason);
        vm.Has(stick.Name);
    }

    [Fact]
    public void Fifty_thousand_descriptors_make_no_move_fail()
    {
        Host.PrepareMadeUpDevices();
        var stick = Usb.MadeUp(1, Shapes.SerialBridge);
        Neighbour.OpenMany(Host, 50_000, "/dev/zero");
        Usb.AwaitDrivers(stick.Name, "cdc_acm");
        var vm = StartWith("ports: []");

        Host.Run($"hotplugger attach {stick.Name} {vm.Name}");

        vm.Has(stick.Name);
        Assert.DoesNotContain("the kernel", Host.Journal());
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
        Assert.Matches("zigbee2mqtt .* has /dev/ttyACM0 open.*take_busy: true", Host.StatusOf(bridge.Name).Reason);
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
        Host.Run($"systemctl stop held-by-burner; hotplugger attach 1-1 {vm.Name}");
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

    private static void Hold(string program, string node) => _ = new Neighbour(Host, program, node);
}
