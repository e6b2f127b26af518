namespace Hotplugger.LabTests;

/// <summary>With nothing but its lines in our config, a Proxmox VM saves states that load. Proxmox is a stand-in.</summary>
[Trait("Lab", "second")]
public sealed class ProxmoxSaveTests : LabTest
{
    private const string State = "/var/tmp/state";
    private const string Blocker = "run-hotplugger-doctor";
    private const string Ours = "host=99-99";
    private const string OldBuild = "pve-qemu-kvm_9.2.0-5";

    private readonly ProxmoxVm _vm;

    // Not in the initializer, which would run before the lab is reset.
    public ProxmoxSaveTests() => _vm = new ProxmoxVm(Host);

    [Fact]
    public void Proxmox_adds_a_spare_for_each_socket_and_each_further_device_and_the_state_loads()
    {
        _vm.Configure(ProxmoxVm.Modern).StartAs("").StartRival();
        Host.StartDaemon(_vm.With("ports: [1-1, 1-2]"));
        Usb.Stick("1");
        Usb.Hub("2");
        Usb.Keyboard("2.1");
        Usb.Mouse("2.2");
        _vm.Has("2-1", "1-2.1", "1-2.2");
        Assert.Equal(3, Count(_vm.Config(""), Ours));
        _vm.AwaitRivalsCall();

        Assert.Equal("", _vm.SaveTo(State));
        _vm.Kill();
        _vm.StartAs(_vm.Config(""), $"-incoming 'exec:cat {State}'").AwaitRunning();

        _vm.Has("2-1", "1-2.1", "1-2.2");
        Assert.DoesNotMatch("competes|spare", Host.Doctor() + Host.Journal());
    }

    [Fact]
    public void Our_spares_go_when_the_VM_is_unassigned_and_no_state_has_them_and_the_users_own_stay()
    {
        const string Users = $"{ProxmoxVm.Modern}\nusb0: host=99-1\nusb2: spice";
        _vm.Configure(Users).StartAs(Users);
        Host.StartDaemon(_vm.With("ports: [1-1, 1-2]"));
        Usb.Keyboard("1");
        Usb.Mouse("2");
        _vm.Has("1-1", "1-2");
        string settings = _vm.Config().Replace("name: home\n", "");
        _vm.Configure($"{settings}\n\n[monday]\nvmstate: local:state\n{settings}");

        Host.Run("hotplugger unassign --vm home");
        _vm.Has();
        Host.Run("systemctl restart hotpluggerd");
        AwaitQuiet();
        Assert.Contains(Ours, _vm.Config(""));
        _vm.Configure(settings);

        Host.Await("the config", $"name: home\n{Users}", () => _vm.Config());
        Assert.Equal(["usb0"], _vm.Usb().Where(device => device.Id != "tablet").Select(device => device.Id));
    }

    [Fact]
    public void A_VM_that_is_detached_for_a_live_migration_has_no_spare_until_the_reset()
    {
        _vm.Configure(ProxmoxVm.Modern).StartAs("");
        Host.StartDaemon(_vm.With("ports: 1-1"));
        Usb.Keyboard("1");
        _vm.Has("1-1");

        Host.Run("hotplugger detach --vm home");
        Assert.DoesNotContain("usb", _vm.Config());

        Host.Run("hotplugger reset");
        _vm.Has("1-1");
        Assert.Equal("", _vm.SaveTo(State));
    }

    [Fact]
    public void A_pending_spare_does_not_count_so_a_save_is_refused_until_the_next_cold_start()
    {
        const string Settings = $"{ProxmoxVm.Modern}\nhotplug: 0\nusb0: spice";
        _vm.Configure(Settings).Start(ProxmoxVm.Xhci).AsBuild("pve-qemu-kvm_9.2.0-7", seesBlockNodes: true);
        Host.StartDaemon(_vm.With("ports: 1-1"));
        Usb.Keyboard("1");
        _vm.Has("1-1");
        Host.Run("hotplugger replug 1-1");
        Assert.Equal($"[PENDING]\nusb1: {Ours}", _vm.Config("PENDING"));

        Assert.Equal(1, Count(Host.Journal("-p warning -o cat"), "is refused, and after that so is every snapshot"));
        Assert.DoesNotContain("error", _vm.StartSnapshot(withRam: false));
        Assert.Matches("no spare's place.*shut it down and start it", Host.Doctor());
        Assert.Contains(Blocker, _vm.StartSnapshot(withRam: true));
        Assert.Contains("already started", _vm.StartSnapshot(withRam: false));
        Assert.Contains("has refused a save", Host.Doctor());

        Host.Run("systemctl stop pve-build");
        _vm.Kill();
        _vm.Configure($"{Settings}\nusb1: {Ours}").StartAs(_vm.Config()).Has("1-1");
        Assert.Equal("", _vm.SaveTo(State));
    }

    [Fact]
    public void On_a_build_that_ignores_the_blocker_a_device_waits_until_a_spare_can_be_had()
    {
        _vm.Configure($"{ProxmoxVm.Modern}\nusb0: spice")
            .Start(ProxmoxVm.Xhci)
            .AsBuild(OldBuild, seesBlockNodes: false);
        Host.Run("touch /etc/pve/no-quorum");
        Host.StartDaemon(_vm.With("ports: 1-1"));
        Usb.Keyboard("1");

        Host.AwaitState("1-1", "no-room");
        Assert.Matches("state that it cannot load.*Permission denied", Host.StatusOf("1-1").Reason);
        Usb.AwaitDrivers("1-1", "usbhid");
        Host.Run("rm /etc/pve/no-quorum");

        _vm.Has("1-1");
        Assert.DoesNotContain("error", _vm.StartSnapshot(withRam: true));
    }

    [Theory]
    [InlineData("pve-qemu-kvm_9.2.0-7", true)]
    [InlineData(OldBuild, false)]
    public void A_save_is_refused_while_a_device_has_lost_its_spare_and_a_replug_ends_that(string build, bool isNew)
    {
        _vm.Configure($"{ProxmoxVm.Modern}\nusb0: spice").Start(ProxmoxVm.Xhci).AsBuild(build, isNew);
        Host.StartDaemon(_vm.With("ports: 1-1"));
        Usb.Keyboard("1");
        _vm.Has("1-1");

        Host.Run("qm set 100 --delete usb1");
        Host.AwaitJournal("in no spare's place");
        Host.Run("systemctl restart hotpluggerd");
        Assert.Contains("run 'hotplugger replug 1-1'", Host.Doctor());
        Assert.Contains("error", _vm.StartSnapshot(withRam: true));
        Assert.DoesNotContain("Detached", Host.Journal());
        Assert.Equal(1, _vm.Usb().Count(device => _vm.Monitor($"qom-get {device.Id} attached").Contains("true")));

        Host.Run("hotplugger replug 1-1");
        Assert.Equal("", _vm.SaveTo(State));
    }

    [Fact]
    public void No_entry_is_added_that_would_collide_with_a_controller_in_args()
    {
        string settings = $"args: {ProxmoxVm.Xhci}\n{ProxmoxVm.Modern}";
        _vm.Configure(settings).Start(ProxmoxVm.Xhci);
        Host.StartDaemon(_vm.With("ports: 1-1"));
        Usb.Keyboard("1");

        _vm.Has("1-1");
        Host.AwaitJournal("give that one another id");
        Assert.Equal($"name: home\n{settings}", _vm.Config());
        Assert.Contains(Blocker, _vm.SaveTo(State));
    }

    [Fact]
    public void With_no_room_for_the_blocker_the_user_is_told()
    {
        const string RunFolder = "/run/hotplugger";
        _vm.Configure("usb0: spice").Start(ProxmoxVm.Xhci);
        Host.Finally($"umount {RunFolder}");
        Host.Run($"mount --mkdir -t tmpfs -o size=64k none {RunFolder}");
        Host.Fill(RunFolder);
        Host.StartDaemon(_vm.With("ports: 1-1"));
        Usb.Keyboard("1");

        Host.AwaitJournal("QEMU took no blocker");

        Host.Run($"rm {RunFolder}/filler");
        Host.Await("the blocker is set", () => _vm.Monitor("info migrate").Contains(Blocker));
    }
}
