using System.Text.Json.Nodes;

namespace Hotplugger.LabTests;

public sealed class ServiceTests : LabTest
{
    [Fact]
    public void A_reload_touches_only_what_changed_and_a_bad_config_changes_nothing()
    {
        var vm = StartWith("ports: [1-1, 1-2]");
        Usb.Keyboard("1");
        Usb.Mouse("2");
        Usb.Stick("3");
        vm.Has("1-1", "1-2");

        Host.Configure(vm.With("port: 1-3"));
        Host.Run($"kill -HUP {Host.DaemonPid}");
        Host.AwaitJournal("config.yaml:2:46: unknown key 'port' in VM 'windows'; did you mean 'ports'?");
        Host.Await("the status line tells", () =>
            Host.Run("systemctl show -P StatusText hotpluggerd").Contains("rejected")
        );
        vm.Has("1-1", "1-2");

        Host.Reload(vm.With("ports: [1-1, 1-3]").Replace("windows:", "renamed:"));
        vm.Has("1-1", "2-3");
        Usb.AwaitDrivers("1-2", "usbhid");
        Assert.Equal(3, vm.Attaches);
    }

    [Fact]
    public void Systemd_gets_readiness_status_watchdog_beats_and_a_clean_stop()
    {
        Host.Finally("rm -r /run/systemd/system/hotpluggerd.service.d; systemctl daemon-reload");
        Host.Run(
            @"mkdir -p /run/systemd/system/hotpluggerd.service.d; printf '[Service]\nWatchdogSec=4' >$_/quick.conf; systemctl daemon-reload"
        );
        var vm = StartWith("ports: 1-1");
        Usb.Keyboard("1");
        vm.Has("1-1");
        Host.Await("the status line", "VMs running: 1 of 1; devices attached: 1", () => Property("StatusText"));

        int daemon = Host.DaemonPid;
        string beat = Property("WatchdogTimestampMonotonic");
        Host.Await("the next beat", () => Property("WatchdogTimestampMonotonic") != beat);
        Assert.Equal(daemon, Host.DaemonPid);
        Assert.Equal("", Host.Run($"cat /proc/{daemon}/task/*/children"));

        Host.Run("systemctl stop hotpluggerd");
        Assert.Equal(("success", "0"), (Property("Result"), Property("ExecMainStatus")));
        vm.Has("1-1");

        var entry = JsonNode.Parse(Host.Journal("-o json VM=windows MESSAGE_ID=7c1f0e5ab3d94c62a8e4f19b60d30003"));
        Assert.Equal(
            (Sockets.StableName("1"), "0627:0001", "6"),
            ((string?)entry?["USB_PORT"], (string?)entry?["USB_ID"], (string?)entry?["PRIORITY"])
        );

        static string Property(string name) => Host.Run($"systemctl show -P {name} hotpluggerd");
    }

    [Fact]
    public void A_bad_config_fails_the_start_and_says_where()
    {
        Host.Finally("systemctl reset-failed");
        Host.Configure("windows: {socket: /run/qmp, ports: Bus 001 Device 002}");

        Assert.NotEqual(0, Host.Try("systemctl start hotpluggerd").Status);

        Assert.Contains("config.yaml:2:38: 'Bus 001 Device 002' is a device number", Host.Journal());
        Assert.Equal("failed", Host.Run("systemctl show -P ActiveState hotpluggerd"));
    }

    [Fact]
    public void With_no_USB_the_verbs_say_so_and_the_daemon_waits_for_a_controller()
    {
        const string Driver = "/sys/bus/pci/drivers/xhci_hcd";
        var vm = StartVm();
        Host.Finally($"echo 0000:00:14.0 >{Driver}/bind");
        Host.Run($"echo 0000:00:14.0 >{Driver}/unbind");
        Host.StartDaemon(vm.With($"ports: {Sockets.StableName("1")}"));
        Host.AwaitJournal("Waiting for USB");
        Assert.Contains("no USB controller", Host.Run("hotplugger ports"));

        Host.Run($"echo 0000:00:14.0 >{Driver}/bind");
        Usb.Keyboard("1");

        vm.Has("1-1");
    }

    [Fact]
    public void Monitor_names_sockets_with_no_daemon_and_prints_YAML_that_works()
    {
        Host.Run(
            "systemd-run -q --collect -u monitor -p Type=exec -p StandardOutput=truncate:/run/out -p StandardError=truncate:/run/err -p User=bob hotplugger monitor"
        );
        Host.Await("it listens", () => Host.Run("cat /run/err").Contains("Plug something"));
        Usb.Stick("2");
        Host.Await("it names the socket", () =>
            Host.Run("cat /run/err").Contains($"+ {Sockets.StableName("2")}  46f4:0001")
        );
        Host.Run("systemctl kill -s INT monitor; while systemctl -q is-active monitor; do sleep 0.1; done");

        var vm = StartVm();
        Host.StartDaemon($"windows:\n    socket: {vm.Socket}\n{Host.Run("cat /run/out")}");

        vm.Has("2-2");
    }

    [Fact]
    public void The_package_upgrades_under_a_running_VM_and_purges_without_a_trace()
    {
        Host.Finally($"dpkg -i {LabHost.Package}");
        var vm = StartWith("ports: 1-1");
        Host.Run("systemctl enable --now hotpluggerd");
        Usb.Keyboard("1");
        vm.Has("1-1");
        var (daemon, config) = (Host.DaemonPid, Host.Run($"cat {LabHost.ConfigPath}"));

        Host.Run(
            $"""
            rm -rf /tmp/newer; dpkg-deb -R {LabHost.Package} /tmp/newer
            sed -i 's/^Version: .*/&+1/' /tmp/newer/DEBIAN/control
            dpkg-deb -Znone -b /tmp/newer; dpkg -i /tmp/newer.deb
            """
        );
        Host.Await("the new daemon has met the VM", 2, () => Count(Host.Journal(), "windows is running"));
        Assert.NotEqual(daemon, Host.DaemonPid);
        Assert.Equal(config, Host.Run($"cat {LabHost.ConfigPath}"));
        vm.Has("1-1");
        Assert.Equal(1, vm.Attaches);

        Host.Run("dpkg --purge hotplugger");
        Assert.Equal(
            "",
            Host.Run(
                "find /etc /usr/bin /usr/lib/systemd /usr/share/doc /usr/share/man /var/lib -name '*hotplugger*'; ls -d /run/hotplugger 2>/dev/null || true"
            )
        );
        Assert.Equal("inactive", Host.Try("systemctl is-active hotpluggerd").Output);
    }
}
