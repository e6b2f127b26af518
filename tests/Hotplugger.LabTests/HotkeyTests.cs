namespace Hotplugger.LabTests;

[Trait("Lab", "second")]
public sealed class HotkeyTests : LabTest
{
    private const string Settings = "ports: 1-1, hotkey: ctrl-ctrl";

    [Fact]
    public void The_chord_switches_from_the_host_and_from_a_guest_and_the_keys_follow()
    {
        var guest = LinuxGuest.StartInQemu(Host, "linux");
        var (onHost, inGuest) = (TypedKeys.OnHost(Host), TypedKeys.In(Host, guest));
        Usb.Keyboard("1");
        Host.StartSwitch(Settings, guest.Vm);
        Host.AwaitHotkeyReader();
        onHost.PressUntilItArrives('a');

        Usb.Press("ctrl", "ctrl_r");
        Host.AwaitJournal("Switched from host to linux");
        inGuest.PressUntilItArrives('b');

        // The next daemon finds the keyboard in the guest, where the host's driver cannot tell its layout.
        Host.Run("systemctl restart hotpluggerd");
        Host.AwaitHotkeyReader();
        Host.Await("the doctor is content", () => Host.Doctor().Contains("is watched for"));
        Usb.Press("ctrl", "ctrl_r");
        Host.AwaitJournal("Switched from linux to host");
        onHost.PressUntilItArrives('c');

        onHost.MustLack('b');
        inGuest.MustLack('c');
        Assert.Equal(2, Count(Host.Journal(), "Switched"));
    }

    [Fact]
    public void A_keyboard_with_report_ids_and_a_bitmap_switches_on_the_host_and_in_firmware_and_only_by_its_chord()
    {
        const string Up = "0100000000000000";
        const string Chord = "0100000000000011";
        var vm = new QemuVm(Host, "bios") { Boot = "-m 32 -S" }.Start();
        var other = StartVm("other");
        Host.PrepareMadeUpDevices();
        var keyboard = Usb.MadeUp(1, Shapes.GamingKeyboard);
        var stranger = Usb.MadeUp(2, Shapes.GamingKeyboard);
        Usb.AwaitDrivers("3-1", "usbhid");
        Host.StartSwitch("ports: 3-1, between: [host, other, bios], hotkey: ctrl-ctrl", vm, other);
        Host.AwaitHotkeyReader(bus: 3);

        Send(stranger, Chord, Up);
        Send(keyboard, "0100000000000001", Up);
        Send(keyboard, Chord, "0110000000000011", Chord, Up);
        Send(keyboard, "0200000000000011", "0200000000000000");
        Send(keyboard, Chord);
        AwaitQuiet();
        Assert.Equal("host", Host.SwitchPosition());
        Send(keyboard, Up);
        Host.AwaitJournal("Switched from host to other");

        // Firmware looks once, so the keyboard must be there before it starts.
        Host.Run("hotplugger attach 3-1 bios");
        vm.Resume();

        // That the keyboard is read from is not enough, as the daemon reads in place of firmware that is late.
        Host.Await("the firmware has asked for the boot protocol", () => keyboard.IsInBootProtocol);
        Send(keyboard, "1100000000000000", "0000000000000000");
        Host.AwaitJournal("Switched from bios to host");
    }

    [Fact]
    public void The_chord_is_seen_on_a_false_array_in_short_reports_and_on_a_Unifying_receiver()
    {
        var vm = StartVm();
        Host.PrepareMadeUpDevices();
        string idle = "04".PadRight(62, '0');
        (MadeUpDevice Keyboard, string Chord, string Up)[] cases =
        [
            (Usb.MadeUp(1, Shapes.FalseArrayKeyboard), $"{idle[..^2]}11", idle),
            (Usb.MadeUp(2, Shapes.Keyboard), "110000", "000000"),
            (Usb.MadeUp(3, Shapes.UnifyingReceiver), "20020111".PadRight(30, '0'), "200201".PadRight(30, '0')),
        ];
        Host.StartSwitch("ports: [3-1, 3-2, 3-3], hotkey: ctrl-ctrl", vm);
        Host.AwaitHotkeyReader(bus: 3);

        // The host's driver polls a device that is no keyboard to it only while a program has it open.
        Host.Finally("systemctl stop open-all");
        const string OpenAll = "while sleep 1; do for node in /dev/hidraw*; do cat $node >/dev/null & done; done";
        Host.Run(
            $"systemd-run -q --collect -u open-all --property=StandardError=null sh -c '{OpenAll.Replace("$", "$$")}'"
        );
        Host.ConfigureSwitch("ports: [3-1, 3-2, 3-3], hotkey: ctrl-ctrl", vm.With("take_busy: true"));
        Host.Run("systemctl reload hotpluggerd");

        foreach (var (index, (keyboard, chord, up)) in cases.Index())
        {
            Usb.AwaitDrivers(keyboard.Name, "usbhid");
            AwaitQuiet();
            Send(keyboard, up, chord, up);
            Host.Await("the switches", index + 1, () => Count(Host.Journal(), "Switched from host"));
            Host.Run("hotplugger switch host");
        }
    }

    [Fact]
    public void The_reader_outlasts_an_isolate_and_all_say_so_when_it_cannot_start()
    {
        const string Node = "/dev/usbmon1";
        const string Unwatched = "nothing watches";
        var vm = StartVm();
        Usb.Keyboard("1");
        Host.Finally("systemctl disable hotpluggerd");
        Host.Run("systemctl enable hotpluggerd");
        Host.StartSwitch(Settings, vm);
        int reader = Host.AwaitHotkeyReader();

        Host.Run("systemctl isolate multi-user.target");
        Assert.Equal($"{reader}", Host.Run("systemctl show -P MainPID hotplugger-hotkey@1"));

        Host.Run($"chmod o+r {Node}");
        Assert.Contains($"{Node} can be read", Host.Doctor());

        Host.Finally($"[ ! -e {Node}.away ] || mv {Node}.away {Node}");
        Host.Run($"chmod o-r {Node}; mv {Node} {Node}.away; kill -KILL {reader}");
        Host.AwaitJournal(Unwatched);
        Assert.Contains(Unwatched, Host.Run("hotplugger status"));
        Assert.Contains(Unwatched, Host.Run("hotplugger switch host"));
        Assert.Contains(Unwatched, Host.Run("hotplugger assign windows 1-1 --switch"));
        Host.Await("systemd has given up", "failed", () => Host.Try("systemctl is-active hotplugger-hotkey@1").Output);

        Host.Run($"mv {Node}.away {Node}; systemctl reload hotpluggerd");
        Host.AwaitHotkeyReader();
        Usb.Press("ctrl", "ctrl_r");
        vm.Has("1-1");
    }

    [Fact]
    public void The_reader_is_confined_leaks_no_key_and_runs_only_while_a_hotkey_is_configured()
    {
        const string Unit = "hotplugger-hotkey@1";
        var vm = StartVm();
        var typed = TypedKeys.OnHost(Host);
        Usb.Keyboard("1");
        Host.StartSwitch(Settings, vm);
        int reader = Host.AwaitHotkeyReader();

        var (status, score) = Host.Try($"systemd-analyze security --threshold=10 {Unit}");
        Assert.True(status == 0, score);
        Assert.Matches(@"(?s)Uid:\s+[1-9].*CapEff:\s+0+\n", Host.Run($"cat /proc/{reader}/status"));
        Assert.DoesNotContain("usbmon", Host.Run($"ls -l /proc/{Host.DaemonPid}/fd; cat /proc/{Host.DaemonPid}/maps"));
        string asReader =
            $"nsenter -t {reader} -m setpriv --reuid $(stat -c %u /proc/{reader}) --regid 65534 --clear-groups";
        const string Writable =
            "find / '(' -path /proc -o -path /sys -o -path /usr ')' -prune -o -writable '(' -type f -o -type d ')' -print";

        // find fails on each folder that it may not list, so its status says nothing.
        string searched = Host.Run($"{asReader} sh -c {LabHost.Quote($"{Writable} 2>/dev/null; echo searched")}");
        Assert.Equal("searched", searched);

        // Keys make it write nothing, anywhere.
        string written = $"grep wchar /proc/{reader}/io";
        string before = Host.Run(written);
        typed.PressUntilItArrives('q');
        Assert.Equal(before, Host.Run(written));

        // A program that takes cores gets them whatever their limit is.
        Host.Finally("echo core >/proc/sys/kernel/core_pattern; rm -f /tmp/core");
        Host.Run(
            $"echo '|/usr/bin/dd of=/tmp/core' >/proc/sys/kernel/core_pattern; kill -QUIT {reader}; kill -ABRT {reader} || true"
        );
        Host.Await("the reader is back", () => Host.AwaitHotkeyReader() != reader);
        Host.Run("test ! -e /tmp/core");
        Assert.Equal("", Host.Run($"journalctl -q --since {Host.Since} _SYSTEMD_UNIT={Unit}.service"));

        Host.Run($"systemctl stop {Unit}");
        Assert.Contains("its reader is not running", Host.Doctor());

        Host.Run($"systemctl start {Unit}");
        Host.AwaitHotkeyReader();
        Host.ConfigureSwitch("ports: 1-1", vm.With("ports: []"));
        Host.Run("systemctl reload hotpluggerd");
        Host.Await("the reader's unit", "inactive", () => Host.Try($"systemctl is-active {Unit}").Output);
    }

    [Fact]
    public void A_chord_that_waited_in_a_ring_that_overflowed_does_not_switch()
    {
        var vm = StartVm();
        Usb.StickOnEhci();
        Host.Await("the disk is there", () => Host.Try("test -b /dev/sd?").Status == 0);
        Usb.KeyboardOnEhci();
        Usb.AwaitDrivers("3-2", "usbhid");
        Host.StartSwitch("ports: 3-2, hotkey: ctrl-ctrl", vm);
        int reader = Host.AwaitHotkeyReader(bus: 3);

        Host.Run($"kill -STOP {reader}");
        Usb.Press("ctrl", "ctrl_r");
        Host.Run($"sleep 1; dd if=$(echo /dev/sd?) of=/dev/null bs=64k count=32 iflag=direct; kill -CONT {reader}");
        AwaitQuiet();
        Assert.Equal("host", Host.SwitchPosition());

        Usb.Press("ctrl", "ctrl_r");
        vm.Has("3-2");
    }

    [Fact]
    public void A_slow_guest_gets_its_keys_and_the_chord_fetches_the_keyboard_from_one_that_has_crashed()
    {
        var guest = LinuxGuest.StartInQemu(Host, "linux");
        var inGuest = TypedKeys.In(Host, guest);
        Usb.Keyboard("1");
        Host.StartSwitch(Settings, guest.Vm);
        Host.AwaitHotkeyReader();
        Host.Run("hotplugger switch");
        inGuest.PressUntilItArrives('a');

        // The stop is short, as an emulated guest needs seconds more to catch up, and the daemon reads after five.
        guest.Vm.Signal("STOP");
        Usb.Press("x");
        Usb.Press("y");
        Host.Run("sleep 1");
        guest.Vm.Signal("CONT");
        Host.Await("both keys are there", () => inGuest.Text.Contains('x') && inGuest.Text.Contains('y'));

        Host.Run($"echo '0 echo 7 >/proc/sys/kernel/printk; echo c >/proc/sysrq-trigger' >{guest.Serial}.in");
        Host.Await("the guest has crashed", () => inGuest.Text.Contains("Kernel panic"));
        Usb.Press("ctrl", "ctrl_r");

        Host.AwaitJournal("Switched from linux to host");
        Usb.AwaitDrivers("1-1", "usbhid");
    }

    [Fact]
    public void The_chord_works_after_its_controller_has_come_back_with_the_same_bus_number()
    {
        const string Driver = "/sys/bus/pci/drivers/xhci_hcd";
        var vm = StartVm();
        Usb.Keyboard("1");
        Host.StartSwitch($"ports: {Sockets.StableName("1")}, hotkey: ctrl-ctrl", vm);
        int reader = Host.AwaitHotkeyReader();

        int daemon = Host.DaemonPid;
        Host.Run(
            $"kill -STOP {daemon}; echo 0000:00:14.0 >{Driver}/unbind; echo 0000:00:14.0 >{Driver}/bind; kill -CONT {daemon}"
        );
        Usb.AwaitDrivers("1-1", "usbhid");
        Host.Await("a new reader runs", () => Host.AwaitHotkeyReader() != reader);
        AwaitQuiet();
        Usb.Press("ctrl", "ctrl_r");

        vm.Has("1-1");
    }

    private static void Send(MadeUpDevice device, params string[] reports) =>
        Host.Await($"{device.Name} is read from", () => device.TrySend(reports));
}
