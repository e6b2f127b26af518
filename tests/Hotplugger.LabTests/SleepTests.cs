namespace Hotplugger.LabTests;

/// <summary>Sleeps through systemd, and all that can go wrong around one.</summary>
[Trait("Lab", "second")]
public sealed class SleepTests : LabTest
{
    private const string WakeUp = $"{Sockets.Devices}/1-1/power/wakeup";

    [Fact]
    public void A_move_by_hand_and_the_guest_ports_outlast_a_sleep_and_no_host_driver_binds()
    {
        var home = StartVm("home");
        var work = StartVm("work");
        Host.StartDaemon(home.With("ports: [1-1, 1-2, 1-3]"), work.With("ports: []"));
        Host.Run("hotplugger attach 1-1 work");
        Usb.Stick("3");
        Usb.Mouse("2");
        Usb.Keyboard("1");
        home.Has("1-2", "2-3");
        work.Has("1-1");
        string port = home.GuestPortOf("1-2");

        Host.Run("udevadm settle; dmesg -C");
        Host.Sleep();

        Host.Await("the claims", "1-2 2-3, 1-1", () => $"{home.Claimed()}, {work.Claimed()}");
        Assert.Equal((3, 2, port), (home.Attaches, work.Attaches, home.GuestPortOf("1-2")));
        Assert.Equal(0, LabHost.CountBindings(Host.Run("dmesg")));
        Assert.Contains("given to work by hand", Host.Run("hotplugger status 1-1"));

        home.Kill();
        Usb.AwaitDrivers("1-2", "usbhid");
    }

    [Theory]
    [InlineData("hibernate")]
    [InlineData("hybrid-sleep")]
    [InlineData("suspend-then-hibernate")]
    public void Each_other_mode_finds_the_keyboard_out_and_one_that_fails_puts_it_back(string mode)
    {
        var vm = StartWithKeyboard();

        FailToSleep(mode, $"ls -l /proc/{vm.Pid}/fd >/run/descriptors");

        Assert.Matches("(?s)^((?!/dev/bus/usb).)*socket((?!/dev/bus/usb).)*$", Host.Run("cat /run/descriptors"));
        Host.Await("it is attached anew", 2, () => vm.Attaches);
    }

    [Theory]
    [InlineData("systemctl kill -s KILL hotpluggerd; sleep 0.5; systemctl start hotpluggerd; sleep 1")]
    [InlineData("systemctl kill -s KILL hotpluggerd")]
    public void A_daemon_that_dies_during_a_sleep_leaves_the_device_to_come_back_after_it(string death)
    {
        var vm = StartWithKeyboard();

        FailToSleep("hibernate", $"{death}; grep -c usb_port_attach {vm.Trace} >/run/attaches");

        Assert.Equal("1", Host.Run("cat /run/attaches"));
        Host.Await("QEMU's claim", "1-1", vm.Claimed);
    }

    [Fact]
    public void Neither_a_frozen_VM_nor_a_frozen_or_stopped_daemon_prevents_a_sleep()
    {
        var vm = StartWithKeyboard();
        Assert.Equal("3s", Host.Run("systemctl show -P TimeoutStartUSec hotplugger-sleep"));

        vm.Signal("STOP");
        Host.Sleep();
        vm.Signal("CONT");
        Host.Await("it is attached anew", 2, () => vm.Attaches);

        Host.AwaitState("1-1", "attached");
        Host.Run("systemctl kill -s STOP hotpluggerd");
        Host.Sleep();
        Host.Run("systemctl kill -s CONT hotpluggerd");
        Host.Await("it is mended", 3, () => vm.Attaches);

        Host.Run("systemctl stop hotpluggerd");
        Host.Sleep();
        Assert.Equal("success", Host.Run("systemctl show -P Result hotplugger-sleep"));
    }

    [Fact]
    public void A_sleep_stays_announced_when_its_unit_is_slow_to_start_and_a_VM_is_frozen()
    {
        var vm = StartWithKeyboard();
        ReplaceCommand("hotplugger-sleep", "/bin/sh -c 'sleep 1; exec hotplugger before-sleep'");
        vm.Signal("STOP");

        FailToSleep("hibernate", "ls /run >/run/names");

        Assert.Contains("hotplugger-sleep", Host.Run("cat /run/names").Split('\n'));
    }

    [Fact]
    [Trait("Length", "long")]
    public void A_libvirt_that_hangs_does_not_prevent_a_sleep()
    {
        var vm = new LibvirtDomain(Host, "win11") { IsConfined = false, More = LibvirtDomain.Traced }
            .Define()
            .Start();
        Host.StartDaemon(vm.With("ports: 1-1"));
        Usb.Keyboard("1");
        Host.AwaitState("1-1", "attached");
        const string Thaw = "systemctl kill --kill-who=main -s CONT libvirtd";
        Host.Finally(Thaw);

        Host.Run("systemctl kill --kill-who=main -s STOP libvirtd");
        Host.Sleep();
        Host.Run(Thaw);

        Host.Await("it is attached anew", 2, () => vm.Attaches);
        Host.Await("QEMU's claim", "1-1", vm.Claimed);
    }

    [Fact]
    [Trait("Length", "long")]
    public void A_sleep_that_a_driver_refuses_leaves_the_device_in_its_VM()
    {
        Host.PrepareMadeUpDevices();
        var vm = StartWithKeyboard();
        Host.AwaitState(Usb.MadeUp(1, Shapes.Camera).Name, "host");

        Assert.Throws<LabException>(Host.Sleep);

        Host.Await("it is attached anew", 2, () => vm.Attaches);
        Host.Await("QEMU's claim", "1-1", vm.Claimed);
    }

    [Theory]
    [InlineData(true)]
    [InlineData(false)]
    public void A_keyboard_on_a_reserved_port_is_armed_to_wake_the_host(bool isInVm)
    {
        var vm = new QemuVm(Host, "windows");
        Host.StartDaemon((isInVm ? vm.Start() : vm).With("ports: 1-1, reserve: always"));
        Usb.Keyboard("1");
        Host.Await("it may wake the host", "enabled", () => Host.Try($"cat {WakeUp}").Output);

        Assert.True(IsArmedInASleep());
        Assert.Equal("enabled", Host.Run($"cat {WakeUp}"));
    }

    [Fact]
    public void An_admins_udev_rule_and_setting_against_waking_the_host_are_kept()
    {
        const string Rule = "/etc/udev/rules.d/90-no-wake.rules";
        Host.Finally($"rm {Rule}; udevadm control --reload");
        Host.Write(Rule, "ACTION==\"add\", KERNEL==\"1-1\", ATTR{power/wakeup}=\"disabled\"\n");
        Host.Run("udevadm control --reload");
        var vm = StartWith("ports: [1-1, 1-2], reserve: running");
        Usb.Keyboard("1");
        Host.AwaitState("1-1", "attached");
        Usb.Keyboard("2");
        string other = WakeUp.Replace("1-1", "1-2");
        Host.Await("the other may wake the host", "enabled", () => Host.Try($"cat {other}").Output);
        Host.Run($"udevadm settle; echo disabled >{other}; systemctl restart hotpluggerd");

        Assert.False(IsArmedInASleep());

        Host.Await("both are attached anew", 4, () => vm.Attaches);
        Assert.Equal("disabled\ndisabled", Host.Run($"udevadm settle; cat {WakeUp} {other}"));
    }

    [Fact]
    public void The_watchdog_outwaits_a_hibernation_and_watches_again_afterwards()
    {
        const string Folder = "/run/systemd/system/hotpluggerd.service.d";
        Host.Finally($"rm -r {Folder}; systemctl daemon-reload");
        Host.Run($@"mkdir {Folder}; printf '[Service]\nWatchdogSec=5\nWatchdogSignal=KILL' >{Folder}/lab.conf");
        Host.Run("systemctl daemon-reload");
        StartWithKeyboard();
        int daemon = Host.DaemonPid;

        // As while the kernel makes the image.
        FailToSleep("hibernate", $"kill -STOP {daemon}; sleep 7; kill -CONT {daemon}");

        Assert.Equal(daemon, Host.DaemonPid);
        Host.AwaitState("1-1", "attached");
        Host.Run($"kill -STOP {daemon}");
        Host.Await("systemd has ended the daemon that hangs", () => Host.DaemonPid != daemon);
    }

    private static QemuVm StartWithKeyboard()
    {
        var vm = StartWith("ports: 1-1");
        Usb.Keyboard("1");
        Host.AwaitState("1-1", "attached");
        return vm;
    }

    /// <summary>Goes through systemd's units for the mode, with a script that fails in place of the sleep itself.</summary>
    private static void FailToSleep(string mode, string script)
    {
        Host.Write("/run/in-sleep", $"{script}; exit 1");
        ReplaceCommand($"systemd-{mode}", "/bin/sh /run/in-sleep");
        Assert.NotEqual(0, Host.Try($"systemctl start {mode}.target").Status);
    }

    /// <summary>Has a service run another command until the test ends.</summary>
    private static void ReplaceCommand(string service, string command)
    {
        string folder = $"/run/systemd/system/{service}.service.d";
        Host.Finally($"rm -r {folder}; systemctl daemon-reload; systemctl reset-failed");
        Host.Run($"mkdir {folder}");
        Host.Write($"{folder}/lab.conf", $"[Service]\nExecStart=\nExecStart={command}\n");
        Host.Run("systemctl daemon-reload");
    }

    /// <summary>Whether the kernel tells a device on bus 1 to wake it, by SET_FEATURE(DEVICE_REMOTE_WAKEUP).</summary>
    private static bool IsArmedInASleep()
    {
        Host.Finally("systemctl stop usbmon");

        // The sleep interrupts the read. dd reads on, where a recent cat would end.
        const string Reader = "dd if=/sys/kernel/debug/usb/usbmon/1u of=/run/usbmon bs=4096";
        Host.Run($"modprobe usbmon; systemd-run -q --collect -u usbmon -p Type=exec {Reader}");
        Host.Sleep();
        Assert.Equal("active", Host.Try("systemctl is-active usbmon").Output);
        string transfers = Host.Run("cat /run/usbmon");
        Assert.Contains(" S Co:1:", transfers);
        return transfers.Contains(" s 00 03 0001 0000 ");
    }
}
