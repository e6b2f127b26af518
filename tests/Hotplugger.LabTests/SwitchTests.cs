namespace Hotplugger.LabTests;

public sealed class SwitchTests : LabTest
{
    private const string Both = "ports: [1-1, 1-2]";

    [Fact]
    public void Both_devices_go_round_quickly_on_the_same_guest_ports_with_one_event_each_time()
    {
        const string Hook = "/etc/hotplugger/hooks.d/switch";
        const int Laps = 6;
        Host.Finally($"rm -f {Hook} /tmp/hook.log");
        Host.Write(Hook, "#!/bin/sh\n[ $ACTION != switch ] || echo \"$SWITCH_FROM>$SWITCH_TO($VM)\" >>/tmp/hook.log");
        Host.Run($"chmod 755 {Hook}");
        var (home, work) = (StartVm("home"), StartVm("work"));
        PlugBoth();
        Host.StartSwitch(Both, home, work);

        Host.Run("hotplugger switch");
        Assert.Equal(("1-1 1-2", ""), (home.Open(), work.Open()));
        var guestPorts = (home.GuestPortOf("1-1"), home.GuestPortOf("1-2"));
        Host.Run("hotplugger switch");
        Assert.Equal(("", "1-1 1-2"), (home.Open(), work.Open()));
        Host.Run("hotplugger switch");
        Assert.Equal(("usbhid", "usbhid"), (Usb.Drivers("1-1"), Usb.Drivers("1-2")));
        Host.Run(
            $"for lap in {{1..{Laps}}}; do hotplugger switch home; hotplugger switch host; done; hotplugger switch"
        );

        Assert.Equal(guestPorts, (home.GuestPortOf("1-1"), home.GuestPortOf("1-2")));
        Host.Await("the hook's runs", $"{4 + 2 * Laps}", () => Host.Run("wc -l </tmp/hook.log"));
        Assert.StartsWith("host>home(home)\nhome>work(work)\nwork>host()\n", Host.Run("cat /tmp/hook.log"));
        Assert.Equal("", Host.Journal("-p warning"));
        Assert.Equal("inactive", Host.Try("systemctl is-active hotplugger-hotkey@1").Output);
        Assert.DoesNotContain("usbmon", Host.Run($"ls -l /proc/{Host.DaemonPid}/fd"));
    }

    [Fact]
    public void A_VM_that_is_off_paused_or_frozen_is_skipped_and_the_devices_move_on_when_theirs_ends()
    {
        var (off, paused, frozen) = (StartVm("off"), StartVm("paused"), StartVm("frozen"));
        var domain = new LibvirtDomain(Host, "domain") { IsConfined = false }
            .Define()
            .Start();
        PlugBoth();
        Host.StartSwitch($"{Both}, between: [host, off, paused, frozen, domain]", off, paused, frozen, domain);
        off.Kill();
        paused.Pause();
        frozen.Signal("STOP");

        Assert.Contains("paused is paused; the switch stays at host", Refusal("hotplugger switch paused"));
        Host.Run("hotplugger switch");
        Assert.Equal("1-1 1-2", domain.Open());

        domain.Kill();
        Usb.AwaitDrivers("1-1", "usbhid");
        Host.AwaitJournal("Switched from domain to host");

        frozen.Signal("CONT");
        paused.Resume();
        Host.Run("hotplugger switch paused");
        paused.Kill();
        frozen.Has("1-1", "1-2");

        frozen.Pause();
        Usb.AwaitDrivers("1-1", "usbhid");
        Host.AwaitJournal("Switched from frozen to host");
    }

    [Fact]
    [Trait("Length", "long")]
    public void A_switch_away_from_a_frozen_VM_fails_with_the_reason_and_follows_when_that_ends()
    {
        var vm = StartVm();
        PlugBoth();
        Host.StartSwitch(Both, vm);
        Host.Run("hotplugger switch");
        vm.Signal("STOP");

        Assert.Contains("does not answer", Refusal("hotplugger switch"));

        vm.Kill();
        Usb.AwaitDrivers("1-1", "usbhid");
    }

    [Fact]
    [Trait("Length", "long")]
    public void A_switch_that_a_frozen_daemon_did_not_answer_is_not_made_when_it_thaws()
    {
        var vm = StartVm();
        PlugBoth();
        Host.StartSwitch(Both, vm);
        int daemon = Host.DaemonPid;
        Host.Run($"kill -STOP {daemon}");

        var unanswered = Host.Try("hotplugger switch");
        Host.Run($"kill -CONT {daemon}");

        Assert.Contains("the daemon does not answer", unanswered.Output);
        AwaitQuiet();
        Assert.Equal("host", Host.SwitchPosition());
        Assert.Equal(0, vm.Attaches);
    }

    [Fact]
    public void The_position_outlasts_a_reload_a_restart_a_sleep_and_a_replug()
    {
        var (home, work) = (StartVm("home"), StartVm("work"));
        PlugBoth();
        Host.ConfigureSwitch("ports: 1-1", home.With(Both), work.With("ports: []"));
        Host.Run("systemctl start hotpluggerd");
        home.Has("1-1", "1-2");
        Host.Run("hotplugger switch");

        Host.Run("systemctl reload hotpluggerd; systemctl restart hotpluggerd");
        Host.Sleep();
        work.Has("1-1");
        Usb.Unplug("1");
        work.Has();
        Usb.Keyboard("1");

        work.Has("1-1");
        Assert.Contains("The switch is at work.", Host.Run("hotplugger status"));
        Assert.Equal(1, Count(Host.Journal(), "Switched"));

        // A socket that joins goes where the others are.
        Host.ConfigureSwitch(Both, home.With(Both), work.With("ports: []"));
        Host.Run("systemctl reload hotpluggerd");
        work.Has("1-1", "1-2");
    }

    [Fact]
    public void A_disk_that_the_host_is_using_is_named_and_does_not_stop_the_switch_and_only_members_may_switch()
    {
        const string AsBob = "setpriv --reuid bob --regid bob";
        var vm = StartVm();
        Usb.Keyboard("1");
        Usb.Stick("2");
        MountedDisk.Format(Host);
        Host.Finally("umount /mnt");
        Host.Run("mount /dev/sd? /mnt");
        Host.StartSwitch(Both, vm);

        Assert.Matches("(?s)0:2 .*mounted", Host.Run("hotplugger switch"));
        Assert.Equal(("windows", "1-1"), (Host.SwitchPosition(), vm.Open()));
        Host.Run("hotplugger switch");

        Host.Run("umount /mnt");
        Assert.Contains("group", Refusal($"{AsBob} --clear-groups hotplugger switch"));
        Host.Run($"{AsBob} --groups hotplugger hotplugger switch");
        Assert.Equal("1-1 2-2", vm.Open());
    }

    private static void PlugBoth()
    {
        Usb.Keyboard("1");
        Usb.Mouse("2");
        Usb.AwaitDrivers("1-1", "usbhid");
        Usb.AwaitDrivers("1-2", "usbhid");
    }

    private static string Refusal(string command)
    {
        var (status, output) = Host.Try(command);
        Assert.True(status != 0, output);
        return output;
    }
}
