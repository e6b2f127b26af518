namespace Hotplugger.LabTests;

/// <summary>Each of these would leave a user with no keyboard to mend it with.</summary>
[Trait("Lab", "second")]
public sealed class TrappedKeyboardTests : LabTest
{
    [Fact]
    public void A_domain_whose_release_or_prepare_hook_hangs_holds_nothing()
    {
        var domain = new LibvirtDomain(Host, "win11") { IsConfined = false }
            .Define()
            .Start();
        var hook = new HangingHook(Host, domain, "release", "prepare");
        Usb.Keyboard("1");
        Host.StartDaemon(domain.With("ports: [1-1, 1-2], reserve: running"));
        domain.Has("1-1");

        domain.Kill();
        hook.AwaitHung("release");
        Usb.Mouse("2");
        Usb.AwaitDrivers("1-1", "usbhid");
        Usb.AwaitDrivers("1-2", "usbhid");

        hook.Release("release");
        Host.Run("virsh -q start win11 &>/dev/null &");
        hook.AwaitHung("prepare");
        Host.Run("systemctl restart hotpluggerd");
        Host.Await("the domain's readiness", "gone", () => Host.ReadinessOf(domain));
        Assert.Equal("usbhid", Usb.Drivers("1-1"));

        hook.Release("prepare");
        Usb.AwaitDrivers("1-1", "usbfs");
    }

    [Theory]
    [InlineData("qmp")]
    [InlineData("libvirt")]
    [InlineData("proxmox")]
    public void The_switch_moves_on_from_a_sleeping_guest_and_wakes_it_when_asked(string kind)
    {
        var vm = Start(kind);
        Usb.Keyboard("1");
        Host.StartSwitch("ports: 1-1", vm);
        Host.Run("hotplugger switch");

        vm.GoToSleep();
        Usb.AwaitDrivers("1-1", "usbhid");
        Assert.True(vm.IsAsleep());
        Assert.Equal("asleep", Host.ReadinessOf(vm));
        Assert.Contains("is asleep", Host.Run("hotplugger status"));

        Host.Run("hotplugger switch");
        Assert.Equal((false, "1-1"), (vm.IsAsleep(), vm.Open()));
    }

    [Fact]
    public void The_switch_moves_on_from_a_paused_Proxmox_VM()
    {
        var vm = Start("proxmox");
        Usb.Keyboard("1");
        Host.StartSwitch("ports: 1-1", vm);
        Host.Run("hotplugger switch");

        vm.Pause();
        Usb.AwaitDrivers("1-1", "usbhid");
        Assert.Equal("paused", Host.ReadinessOf(vm));

        vm.Resume();
        Assert.Equal("ready", Host.ReadinessOf(vm));
    }

    [Fact]
    [Trait("Length", "long")]
    public void A_Linux_guest_that_went_to_sleep_is_woken_by_the_chord_and_gets_its_keys()
    {
        var guest = LinuxGuest.BootToSleep(Host, "linux");
        Usb.Keyboard("1");
        Host.StartSwitch("ports: 1-1, hotkey: ctrl-ctrl", guest.Vm);
        Host.AwaitHotkeyReader();
        Host.Run("hotplugger switch");
        guest.AwaitKey();

        guest.GoToSleep();
        Host.AwaitJournal("Switched from linux to host");

        Usb.Press("ctrl", "ctrl_r");
        guest.AwaitWake();
        guest.AwaitKey();
    }

    [Fact]
    public void A_move_that_waits_out_a_delay_holds_up_no_other()
    {
        var vm = StartVm();
        Usb.Keyboard("1");
        Usb.Mouse("2");
        Host.ConfigureSwitch("ports: 1-1", vm.With("delay: 60"));
        Host.Run("systemctl start hotpluggerd");
        Host.AwaitJournal("windows is running");
        Usb.AwaitDrivers("1-2", "usbhid");

        Host.Run("hotplugger attach 1-2 windows &>/run/attach.log &");
        Host.AwaitState("1-2", "attaching");
        Host.Run("timeout 20 hotplugger switch host");
        Host.Run("timeout 20 hotplugger detach 1-2");
        Host.Run("timeout 20 hotplugger reset");

        Host.Await("the first verb has ended", () => Host.Run("cat /run/attach.log").Contains("a newer move"));
        Assert.Equal(0, vm.Attaches);
    }

    [Fact]
    public void Removing_the_package_returns_the_switch_to_the_host_and_an_upgrade_moves_nothing()
    {
        var vm = StartVm();
        Usb.Keyboard("1");
        Host.StartSwitch("ports: 1-1", vm);
        Host.Run("hotplugger switch");

        Host.Run($"dpkg -i {LabHost.Package}");
        Assert.Equal(("windows", 1), (Host.SwitchPosition(), vm.Attaches));

        Host.Finally($"dpkg --force-confold -i {LabHost.Package}");
        Host.Run("systemctl stop hotpluggerd; dpkg -r hotplugger");
        Assert.Equal(("", "usbhid"), (vm.Open(), Usb.Drivers("1-1")));
    }

    private static NestedVm Start(string kind) =>
        kind switch
        {
            "qmp" => StartVm(),
            "libvirt" => new LibvirtDomain(Host, "win11") { IsConfined = false, More = "<features><acpi/></features>" }
                .Define()
                .Start(),
            _ => new ProxmoxVm(Host).Configure(ProxmoxVm.Modern).Start(ProxmoxVm.Xhci),
        };
}
