namespace Hotplugger.LabTests;

/// <summary>On a stand-in for Proxmox VE: see <see cref="ProxmoxVm"/>.</summary>
[Trait("Lab", "second")]
public sealed class ProxmoxTests : LabTest
{
    private const string WithXhci = $"{ProxmoxVm.I440fx} {ProxmoxVm.Xhci}";

    private readonly ProxmoxVm _vm;

    // Not in the initializer, which would run before the lab is reset.
    public ProxmoxTests() => _vm = new ProxmoxVm(Host);

    [Fact]
    public void Devices_come_and_go_and_Proxmoxs_own_client_has_the_socket_between_the_steps()
    {
        _vm.Configure("usb0: spice").Start($"{ProxmoxVm.Q35} {ProxmoxVm.Xhci}").StartRival();
        Host.StartDaemon(_vm.With("ports: [1-1, 1-2]"));

        for (int round = 0; round < 4; round++)
        {
            Usb.Keyboard("1");
            Usb.Stick("2");
            _vm.Has("1-1", "2-2");
            Assert.Equal(("15", "14"), (_vm.GuestPortOf("1-1"), _vm.GuestPortOf("2-2")));
            _vm.AwaitRivalsCall();

            Usb.UnplugAll();
            _vm.Has();
            _vm.AwaitRivalsCall();
        }

        Assert.Contains("running", Host.Run("hotplugger qmp home query-status"));
        _vm.AwaitRivalsCall();
        Assert.Equal("name: home\nusb0: spice", _vm.Config("").Trim());
    }

    [Fact]
    [Trait("Length", "long")]
    public void Starts_and_stops_are_seen_by_events_and_the_config_folder_may_mount_late()
    {
        Host.StartDaemon(_vm.With("ports: 1-1"));
        Usb.Keyboard("1");
        StaysWithHost("1-1", "usbhid");
        _vm.Start(WithXhci);
        Host.AwaitJournal("gets nothing until /etc/pve/qemu-server/100.conf can be read");

        _vm.Configure("usb0: spice");

        foreach (string signal in new[] { "KILL", "TERM" })
        {
            _vm.Has("1-1");
            Host.Await("the daemon is at rest", IsDaemonAsleep);
            Assert.Equal("", Host.Run("ss -Hx src /var/run/qemu-server/100.qmp"));
            _vm.Kill(signal);
            Usb.AwaitDrivers("1-1", "usbhid");
            Host.Await("the daemon is at rest", IsDaemonAsleep);
            _vm.Start(WithXhci);
        }

        _vm.Has("1-1");
    }

    [Fact]
    public void A_VM_that_a_backup_started_gets_nothing_until_it_runs()
    {
        _vm.Configure("usb0: spice\nlock: backup").Start($"{WithXhci} -S");
        Host.StartDaemon(_vm.With("ports: 1-1, reserve: running"));
        Host.AwaitJournal("was started only for a backup");
        Usb.Keyboard("1");
        StaysWithHost("1-1", "usbhid");
        _vm.Has();

        _vm.Resume();

        _vm.Has("1-1");
    }

    [Fact]
    public void A_backup_that_holds_the_socket_of_a_stopped_VM_leaves_the_host_its_keyboard()
    {
        _vm.Configure("usb0: spice\nlock: backup").Start($"{WithXhci} -S").HoldSocket();
        Usb.Keyboard("1");
        Usb.AwaitDrivers("1-1", "usbhid");

        Host.StartDaemon(_vm.With("ports: 1-1, reserve: running"));

        Host.AwaitJournal("was started only for a backup");
        Assert.Equal("usbhid", Usb.Drivers("1-1"));
    }

    [Fact]
    public void A_running_VM_keeps_a_shared_socket_through_a_lock_and_the_status_names_the_lock()
    {
        _vm.Configure("usb0: spice").Start(WithXhci);
        var second = StartVm("second");
        Host.StartDaemon(_vm.With("ports: 1-1"), second.With("ports: 1-1"));
        Host.AwaitJournal("home is running");
        _vm.Configure("usb0: spice\nlock: snapshot");
        Host.Await("the status names the lock", () => Host.Run("hotplugger status").Contains("'qm unlock 100'"));

        Usb.Keyboard("1");
        Host.AwaitState("1-1", "waiting");
        _vm.Configure("usb0: spice");

        _vm.Has("1-1");
        Assert.Equal(0, second.Attaches);
    }

    [Fact]
    public void A_VM_that_is_locked_for_a_migration_keeps_what_it_has_and_gets_no_more()
    {
        _vm.Configure("usb0: spice\n\n[monday]\nlock: migrate").Start(WithXhci);
        Host.StartDaemon(_vm.With("ports: [1-1, 1-2]"));
        Usb.Keyboard("1");
        _vm.Has("1-1");

        _vm.Configure("usb0: spice\nlock: migrate");
        Usb.Mouse("2");

        Host.AwaitJournal("is locked (migrate)");
        Usb.AwaitDrivers("1-2", "usbhid");
        _vm.Has("1-1");
        _vm.Configure("usb0: spice");
        _vm.Has("1-1", "1-2");
        Host.Run("hotplugger detach --vm home");
        Assert.Equal("", _vm.Open());
    }

    [Fact]
    public void The_ports_of_usbN_entries_stay_free_and_a_competing_entry_is_named()
    {
        _vm.Configure($"{ProxmoxVm.Modern}\nusb0: host=1-1,usb3=1\nusb13: host=dead:beef").Start(WithXhci);
        Host.StartDaemon();
        Usb.Keyboard("1");
        Usb.Mouse("2");
        Usb.AwaitDrivers("1-2", "usbhid");

        Host.Run("hotplugger assign home 1-1 1-2");

        _vm.Has("1-1", "1-2");
        Assert.Equal(["2", "3"], new[] { _vm.GuestPortOf("1-1"), _vm.GuestPortOf("1-2") }.Order());
        string findings = Host.Doctor();
        Assert.Matches(
            "'usb0: host=1-1,usb3=1' competes for QEMU USB Keyboard.*'qm set 100 --usb0 host=99-1'",
            findings
        );
        Assert.Equal(1, Count(findings, "competes"));
    }

    [Fact]
    public void With_no_usbN_entry_a_slow_device_arrives_and_a_fast_one_gets_the_qm_command()
    {
        _vm.Configure("").Start(ProxmoxVm.I440fx);
        Host.StartDaemon(_vm.With("ports: [1-1, 1-2]"));

        Usb.SlowMouse("1");
        Usb.Stick("2");

        _vm.Has("1-1");
        Host.AwaitState("2-2", "no-room");
        Assert.Matches("run 'qm set 100 --usb[0-2] host=99-1,usb3=1'", Host.StatusOf("2-2").Reason);
    }

    [Fact]
    public void A_frozen_VM_gets_its_device_once_when_it_thaws_and_a_reset_device_is_mended()
    {
        _vm.Configure("usb0: spice").Start(WithXhci);
        Host.StartDaemon(_vm.With("ports: 1-1"));
        Host.AwaitJournal("home is running");
        _vm.Signal("STOP");
        Usb.Keyboard("1");
        Host.AwaitJournal("does not answer");

        _vm.Signal("CONT");
        _vm.Has("1-1");
        Host.AwaitJournal("Attached");
        ResetWhenQuiet("1-1");

        Host.Await("it has had a fresh plug", 2, () => Count(Host.Journal(), "Attached"));
        Assert.Equal("1-1", _vm.Claimed());
    }

    /// <summary>For longer than the slowest poll.</summary>
    private static bool IsDaemonAsleep()
    {
        string count = $"grep -h ^voluntary /proc/{Host.DaemonPid}/task/*/status";
        return Host.Try($"before=$({count}); sleep 2.5; [ \"$before\" = \"$({count})\" ]").Status == 0;
    }
}
