namespace Hotplugger.LabTests;

public sealed class VmRecoveryTests : LabTest
{
    [Theory]
    [InlineData("TERM")]
    [InlineData("KILL")]
    public void The_host_has_its_keyboard_while_QEMU_is_gone(string signal)
    {
        var vm = StartWith("ports: 1-1");
        Usb.Keyboard("1");
        vm.Has("1-1");

        vm.Kill(signal);
        Usb.AwaitDrivers("1-1", "usbhid");

        vm.Start().Has("1-1");
    }

    [Fact]
    public void A_device_stays_through_a_reboot_and_follows_plugs_while_the_VM_is_paused()
    {
        var vm = StartWith("ports: [1-1, 1-2]");
        Usb.Keyboard("1");
        vm.Has("1-1");
        vm.Monitor("system_reset");
        vm.Monitor("stop");

        Usb.Mouse("2");
        Host.AwaitJournal("Attached QEMU USB Mouse");
        Usb.Unplug("2");
        Usb.Stick("2");
        Host.AwaitJournal("Attached QEMU USB HARDDRIVE");
        Assert.Equal(["QEMU USB Keyboard", "QEMU USB HARDDRIVE"], vm.Usb().Select(device => device.Product));

        // QEMU up to 9.0 closes no descriptor while it is paused.
        vm.Monitor("cont");
        vm.Has("1-1", "2-2");
        Assert.Equal(3, vm.Attaches);
    }

    [Fact]
    public void A_frozen_VM_delays_no_other_and_its_late_command_leaves_no_duplicate()
    {
        var (frozen, other) = (StartVm("frozen"), StartVm("other"));
        Host.StartDaemon(frozen.With("ports: 1-1"), other.With("ports: 1-2"));
        Host.AwaitJournal("frozen is running");
        frozen.Signal("STOP");

        Usb.Keyboard("1");
        Host.AwaitJournal("is plugged in");
        Usb.Mouse("2");
        other.Has("1-2");
        Host.AwaitJournal("frozen does not answer");
        Assert.Matches("(?s)Attached QEMU USB Mouse.*frozen does not answer", Host.Journal());

        frozen.Signal("CONT");
        frozen.Has("1-1");
        Assert.Equal(1, frozen.Attaches);
    }

    [Fact]
    public void A_device_that_leaves_while_its_QEMU_is_slow_to_take_it_leaves_no_descriptor_there()
    {
        var vm = StartWith("ports: [1-1, 1-2]");
        vm.Signal("STOP");
        Usb.Keyboard("1");
        Usb.AwaitDrivers("1-1", "usbfs");
        Usb.Unplug("1");
        Host.AwaitJournal("is unplugged");
        vm.Signal("CONT");

        Usb.Mouse("2");

        vm.Has("1-2");
    }

    [Fact]
    public void A_device_waits_while_another_client_holds_the_socket()
    {
        var vm = StartVm();
        Host.Finally("systemctl stop client");
        Host.Run(
            $"systemd-run -q --collect -u client socat -u UNIX:{vm.Socket} CREATE:/run/greeting; until [ -s /run/greeting ]; do sleep 0.1; done"
        );
        Host.StartDaemon(vm.With("ports: 1-1"));
        Usb.Keyboard("1");
        Host.AwaitJournal("waits: windows does not greet");

        Host.Run("systemctl stop client");

        vm.Has("1-1");
    }

    [Fact]
    public void Plugs_during_a_migration_take_effect_after_it_and_the_end_of_the_old_QEMU_frees_the_devices()
    {
        var vm = StartWith("ports: [1-1, 1-2]");
        Usb.Keyboard("1");
        vm.Has("1-1");
        // QEMU 10 gets through so small a VM at any bandwidth, so it is also held before its last step.
        vm.Monitor("migrate_set_parameter max-bandwidth 100B");
        vm.Monitor("migrate_set_capability pause-before-switchover on");
        vm.Monitor("migrate -d \"exec:cat >/dev/null\"");

        Usb.Unplug("1");
        Usb.Mouse("2");
        Host.AwaitJournal("waits: windows is migrating");
        vm.Monitor("migrate_cancel");
        vm.Has("1-2");

        vm.Monitor("migrate_set_parameter max-bandwidth 1G");
        vm.Monitor("migrate_set_capability pause-before-switchover off");
        vm.Monitor("migrate -d \"exec:cat >/dev/null\"");
        Host.Await("the migration has ended", "paused", () => Host.ReadinessOf(vm));
        vm.Kill("TERM");
        Usb.AwaitDrivers("1-2", "usbhid");
    }

    [Fact]
    public void A_shared_port_goes_to_the_first_running_VM_stays_there_and_moves_on_when_it_stops()
    {
        var (first, second, third) = (new QemuVm(Host, "first"), StartVm("second"), StartVm("third"));
        Usb.Keyboard("1");
        Host.StartDaemon(first.With("ports: 1-1"), second.With("ports: 1-1"), third.With("ports: 1-1"));
        second.Has("1-1");

        first.Start();
        Host.AwaitJournal("first is running");
        Host.Run("systemctl restart hotpluggerd");
        Host.Await("the new daemon has met all", 2, () => Count(Host.Journal(), "first is running"));
        Assert.Equal((0, 1, 0), (first.Attaches, second.Attaches, third.Attaches));

        second.Kill();
        first.Has("1-1");
        Assert.Equal(0, third.Attaches);
    }
}
