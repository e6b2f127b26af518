using System.Text.Json.Nodes;

namespace Hotplugger.LabTests;

public sealed class ControlTests : LabTest
{
    private const string Socket = "/run/hotplugger/io.hotplugger.Daemon";
    private const string AsBob = "setpriv --reuid bob --regid bob --clear-groups",
        AsMember = "setpriv --reuid bob --regid bob --groups hotplugger";

    [Fact]
    public void An_override_moves_a_port_before_it_returns_and_outlasts_replug_reload_and_restart()
    {
        var (home, work) = (StartVm("home"), StartVm("work"));
        Host.StartDaemon(home.With("ports: 1-1"), work.With("ports: []"));
        Usb.Keyboard("1");
        home.Has("1-1");

        Host.Run("hotplugger attach 1-1 work");
        Assert.Equal(("", "1-1"), (home.Open(), work.Open()));
        Assert.Matches(@"1-1\+2-1 +work ", Host.Run("hotplugger ports"));

        Usb.Unplug("1");
        work.Has();
        Assert.Contains(
            "given to work by hand",
            Host.Run("systemctl reload hotpluggerd; systemctl restart hotpluggerd; hotplugger status 1-1")
        );
        Usb.Stick("1");
        work.Has("2-1");

        Host.Run("hotplugger detach 1-1");
        Assert.Equal(("", "usb-storage"), (work.Open(), Usb.Drivers("2-1")));

        Host.Run("hotplugger reset 1-1");
        Assert.Equal("2-1", home.Open());
    }

    [Fact]
    public void An_attach_that_fails_says_why_and_leaves_the_device_where_it_was()
    {
        var (home, bare) = (StartVm("home"), new QemuVm(Host, "bare") { Hardware = "" }.Start());
        Host.StartDaemon(home.With("ports: 1-1"), bare.With("ports: []"), "off: {socket: /run/off.qmp}");
        Usb.Keyboard("1");
        home.Has("1-1");

        foreach (
            var (vm, reason) in new[]
            {
                ("off", "off is not running"),
                ("bare", "the VM has no USB controller"),
                ("typo", "the config has home, bare, off"),
            }
        )
        {
            var (status, output) = Host.Try($"hotplugger attach 1-1 {vm}");
            Assert.Equal((1, "1-1"), (status, home.Open()));
            Assert.Contains(reason, output);
        }
    }

    [Fact]
    public void Several_ports_move_together_or_not_at_all()
    {
        var windows = StartVm();
        var small = new QemuVm(Host, "small") { Hardware = "-device qemu-xhci,p2=1,p3=1" }.Start();
        var work = StartVm("work");
        Host.StartDaemon(windows.With("ports: [1-1, 1-2]"), small.With("ports: []"), work.With("ports: []"));
        Usb.Keyboard("1");
        Usb.Mouse("2");
        windows.Has("1-1", "1-2");

        Assert.Equal(1, Host.Try("hotplugger attach 1-1 1-2 small").Status);
        windows.Has("1-1", "1-2");
        small.Has();

        Host.Run("hotplugger attach 1-1 1-2 work");
        Assert.Equal("1-1 1-2", work.Open());

        Host.Run("hotplugger detach 1-1 1-2");
        Assert.Equal("", work.Open());
        Usb.AwaitDrivers("1-1", "usbhid");
        Usb.AwaitDrivers("1-2", "usbhid");
    }

    [Fact]
    public void Detaching_a_VM_empties_it_until_a_reset()
    {
        var vm = StartWith("ports: [1-1, 1-2], reserve: running");
        Usb.Keyboard("1");
        vm.Has("1-1");

        Host.Run("hotplugger detach --vm windows");
        Assert.Equal(("", "usbhid"), (vm.Open(), Usb.Drivers("1-1")));
        Usb.Mouse("2");
        StaysWithHost("1-2", "usbhid");

        Host.Run("hotplugger reset");
        Assert.Equal("1-1 1-2", vm.Open());
    }

    [Fact]
    public void Anyone_may_read_the_group_may_change_and_only_root_may_use_QMP()
    {
        StartWith("ports: 1-1");

        Assert.Contains("running", Host.Run($"{AsBob} hotplugger status"));
        foreach (string change in new[] { "attach 1-2 windows", "detach 1-1", "replug 1-1", "reset", "reload" })
        {
            Assert.Equal(
                new(
                    1,
                    "hotplugger: this needs root or the group 'hotplugger'; use sudo, or run 'sudo usermod -aG hotplugger bob' and log in again"
                ),
                Host.Try($"{AsBob} hotplugger {change}")
            );
        }

        Assert.DoesNotContain("By hand", Host.Run("hotplugger status"));

        Assert.Contains("By hand", Host.Run($"{AsMember} hotplugger detach 1-1; hotplugger status"));
        Assert.Equal(
            new(1, "hotplugger: this needs root; use sudo"),
            Host.Try($"{AsMember} hotplugger qmp windows stop")
        );
        Assert.Contains("\"status\": \"running\"", Host.Run("hotplugger qmp windows query-status"));
    }

    [Fact]
    public void A_rejected_config_is_quoted_only_to_those_who_may_read_it()
    {
        Host.StartDaemon();
        Host.Finally($"chmod 644 {LabHost.ConfigPath}; systemctl stop follower; rm /run/events");
        Host.Run(
            $"systemd-run -q --collect -u follower -p Type=exec -p StandardOutput=truncate:/run/events {AsBob} hotplugger events"
        );
        Host.Await("it listens", () => Host.Run("cat /run/events").Contains("Following"));
        Host.Configure("windows: {socket: /run/qmp, hunter2: 1}");
        Host.Run($"chmod 600 {LabHost.ConfigPath}");

        var (status, reload) = Host.Try($"{AsMember} hotplugger reload");

        Host.Await("the follower is told", () => Host.Run("cat /run/events").Contains("has a problem"));
        Assert.Equal(1, status);
        foreach (
            string shown in new[] { reload, Host.Run($"{AsBob} hotplugger status --json"), Host.Run("cat /run/events") }
        )
        {
            Assert.DoesNotContain("hunter2", shown);
            Assert.Contains("sudo hotplugger check", shown);
        }

        Assert.Contains("hunter2", Host.Run("hotplugger status"));
        Assert.Contains("hunter2", Host.Run($"chmod 644 {LabHost.ConfigPath}; {AsBob} hotplugger status"));
    }

    [Fact]
    public void Rules_claim_devices_anywhere_and_an_excluded_one_goes_to_the_host_from_a_reserved_port()
    {
        var (home, work) = (StartVm("home"), StartVm("work"));
        Host.StartDaemon(
            home.With("ports: [1-1, 1-2], exclude: {class: mass-storage}, reserve: always"),
            work.With("devices: {id: '0x0627:*', serial: 0012}")
        );
        Usb.Keyboard("1", serial: "0012");
        Usb.Stick("2");

        work.Has("1-1");
        StaysWithHost("2-2", "usb-storage");
        Assert.Contains("home excludes the device on line 2", Host.Run("hotplugger status"));

        Usb.Unplug("2");
        Usb.Keyboard("2", serial: "12");
        home.Has("1-2");
        Assert.DoesNotContain(
            "hid-generic",
            Host.Run($"journalctl --sync; journalctl -qk -o cat --since {Host.Since}").Replace("driver hid-generic", "")
        );
    }

    [Fact]
    public void Hooks_run_in_order_with_the_devices_variables_and_a_bad_one_holds_up_nothing()
    {
        const string Hooks = "/etc/hotplugger/hooks.d";
        Host.Finally($"rm -rf {Hooks}/* /tmp/hook.log");
        Host.Write(
            $"{Hooks}/20-log",
            "#!/bin/sh\necho \"$ACTION $VM $SUBSYSTEM $DEVPATH $DEVNAME $USB_PORT $ID_VENDOR_ID/$ID_MODEL_ID $USB_SERIAL\" >>/tmp/hook.log"
        );
        Host.Write($"{Hooks}/10-slow", "#!/bin/sh\n[ -e /tmp/hook.log ] || { echo first >/tmp/hook.log; sleep 999; }");
        Host.Run(
            $"cd {Hooks}; chmod 755 *; cp 20-log 30-bobs; chown bob 30-bobs; cp 20-log /tmp/linked; ln -s /tmp/linked 40-linked"
        );
        Host.Run(
            $"cd {Hooks}; for end in .dpkg-old .rpmsave .rpmnew .pacnew .pacsave.1 '~'; do cp 20-log 20-log$end; done"
        );
        var vm = StartWith("ports: [1-1, 1-2]");

        Usb.Keyboard("1", serial: "$(reboot)\n;");
        vm.Has("1-1");
        string node = Host.Run($"udevadm info -rq name {Sockets.Devices}/1-1");
        Usb.Unplug("1");
        Host.Await("the hooks have run twice", 2, () =>
            Count(Host.Journal(), "40-linked is refused, as others than root can change /tmp;")
        );

        string line =
            $@"windows usb /devices/pci0000:00/0000:00:14.0/usb1/1-1 {node} {Sockets.StableName("1")} 0627/0001 $(reboot)\x0a;";
        Assert.Equal($"first\nattach {line}\ndetach {line}", Host.Run("cat /tmp/hook.log"));
        Assert.Matches("(?s)Detached.*10-slow was killed after 10 s.*30-bobs is refused", Host.Journal());
        Assert.Equal($"{Host.DaemonPid}", Host.Run("cat /sys/fs/cgroup/system.slice/hotpluggerd.service/cgroup.procs"));
    }

    [Fact]
    public void Events_come_as_one_JSON_object_each() =>
        AssertFollows($"{AsBob} hotplugger events --json", "Following", json => json);

    [Fact]
    [Trait("Needs", "trixie")]
    public void Varlinkctl_introspects_calls_and_follows()
    {
        AssertFollows(
            $"varlinkctl call --more --timeout=infinity -j {Socket} io.hotplugger.Daemon.Follow {{}}",
            "{}",
            json => json?["event"]
        );

        Assert.Contains("hotpluggerd", Host.Run($"varlinkctl info {Socket}"));
        // It lists methods only if it can parse the description.
        Assert.Contains("io.hotplugger.Daemon.Attach", Host.Run($"varlinkctl list-methods {Socket}"));
        Assert.Contains("method Attach(", Host.Run($"varlinkctl introspect {Socket} io.hotplugger.Daemon"));
        var reply = JsonNode.Parse(
            Host.Run($$"""varlinkctl call -j {{Socket}} io.hotplugger.Daemon.Detach '{"port": "1-1"}'""")
        );
        Assert.Equal("host", (string?)reply?["devices"]?[0]?["state"]);
        Assert.Matches(
            "Permission ?[Dd]enied",
            Host.Try($"{AsBob} varlinkctl call {Socket} io.hotplugger.Daemon.Reset {{}} 2>&1").Output
        );
    }

    private static void AssertFollows(string command, string listening, Func<JsonNode?, JsonNode?> eventOf)
    {
        StartWith("ports: 1-1");
        Host.Finally("systemctl stop follower; rm /run/events");
        Host.Run($"systemd-run -q --collect -u follower -p Type=exec -p StandardOutput=truncate:/run/events {command}");
        Host.Await("it listens", () => Host.Run("cat /run/events").Contains(listening));

        Usb.Keyboard("1");

        Host.Await("the attach is reported", () => Host.Run("cat /run/events").Contains("Attached"));
        var events = Host.Run("cat /run/events")
            .Split('\n')
            .Skip(1)
            .Select(line => eventOf(JsonNode.Parse(line.TrimStart('\x1e'))));
        Assert.Equal(
            ["plugged windows 0627:0001", "attached windows 0627:0001"],
            events.Select(one => $"{one?["event"]} {one?["vm"]} {one?["device"]?["id"]}")
        );
    }
}
