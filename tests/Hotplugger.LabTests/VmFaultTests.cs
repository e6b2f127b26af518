namespace Hotplugger.LabTests;

/// <summary>Which of a VM's states are faults, and which end it.</summary>
public sealed class VmFaultTests : LabTest
{
    private const string Panic = "o /b 0x505 1";
    private const string ArmWatchdog = "o /b 0x443 14";

    [Fact]
    public void A_fired_watchdog_and_a_panic_of_a_plain_QEMU_are_faults()
    {
        const string Hardware = "-device qemu-xhci -device pvpanic -device ib700 -action panic=pause,watchdog=pause";
        var vm = StartWith("ports: 1-1", new QemuVm(Host, "windows") { Hardware = Hardware });
        Usb.Stick("1");
        vm.Has("2-1");

        vm.Monitor(ArmWatchdog);
        IsFault("watchdog");
        vm.Resume();
        IsWell();
        Assert.Equal(1, vm.Attaches);

        vm.Monitor(Panic);
        IsFault("panicked");
    }

    [Fact]
    public void A_fired_watchdog_a_stop_by_QEMU_and_a_panic_that_ends_a_domain_are_faults()
    {
        const string Devices =
            "<controller type='usb' model='qemu-xhci'/><panic model='isa'/><watchdog model='ib700' action='pause'/>";
        var vm = StartDomain(new LibvirtDomain(Host, "win11") { IsConfined = false, Devices = Devices });

        vm.Monitor(ArmWatchdog);
        IsFault("watchdog");
        vm.Resume();
        IsWell();

        // libvirt learns no more than this of an internal error.
        vm.Monitor("stop");
        IsFault("internal error");
        vm.Resume();

        Host.Try($"virsh qemu-monitor-command --hmp {vm.Name} '{Panic}'");
        Host.Await("the domain", "shut off", () => vm.Virsh("domstate").Trim());
        IsFault("panicked");
        vm.Start().Virsh("destroy");
        IsWell();
    }

    [Fact]
    public void A_checkpoint_by_hand_costs_the_guest_no_device()
    {
        var vm = StartWith("ports: 1-1");
        Usb.Stick("1");
        vm.Has("2-1");

        Assert.Equal("", vm.SaveTo("/var/tmp/state"));
        Host.Await("its readiness", "paused", () => Host.ReadinessOf(vm));
        vm.Resume();

        Host.Await("its readiness", "ready", () => Host.ReadinessOf(vm));
        vm.Has("2-1");
        Assert.Equal(1, vm.Attaches);
    }

    [Fact]
    public void A_domain_that_is_being_dumped_takes_no_device_from_the_host()
    {
        var vm = StartDomain(new LibvirtDomain(Host, "win11") { IsConfined = false });
        Host.Finally("systemctl stop slow-disk; rm /run/dump /run/go");
        Host.Run("mkfifo /run/dump /run/go");
        Host.Run("systemd-run -q --collect -u slow-disk sh -c 'exec </run/dump; cat /run/go - >/dev/null'");
        Host.Run($"virsh dump --memory-only {vm.Name} /run/dump &>/dev/null &");
        Host.Await("its readiness", "not-now", () => Host.ReadinessOf(vm));

        Usb.Keyboard("1");

        Host.AwaitState("1-1", "waiting");
        Usb.AwaitDrivers("1-1", "usbhid");
        Host.Run(": >/run/go");
        vm.Has("1-1");
    }

    private static LibvirtDomain StartDomain(LibvirtDomain vm)
    {
        Host.StartDaemon(vm.Define().Start().With("ports: 1-1"));
        Host.AwaitJournal($"{vm.Name} is running");
        return vm;
    }

    [Fact]
    public void A_frozen_QEMU_is_a_fault_also_under_libvirt_and_so_is_a_frozen_daemon()
    {
        var domain = new LibvirtDomain(Host, "domain") { IsConfined = false }
            .Define()
            .Start();
        Host.StartDaemon(domain.With("ports: 1-1"));
        Host.AwaitJournal("domain is running");

        domain.Signal("STOP");
        Assert.Equal(1, Host.Try("hotplugger status --check").Status);
        domain.Signal("CONT");
        IsWell();

        int daemon = Host.DaemonPid;
        Host.Run($"kill -STOP {daemon}");
        string findings = Host.Doctor();
        Host.Run($"kill -CONT {daemon}");
        Assert.Contains("the daemon does not answer", findings);
    }

    private static void IsFault(string words)
    {
        Host.Await($"the check names \"{words}\"", () =>
            Host.Try("hotplugger status --check") is (1, var line) && line.Contains(words)
        );
        Assert.Matches($"fault .*{words}", Host.Doctor());
    }

    private static void IsWell() =>
        Host.Await("the check passes", () => Host.Try("hotplugger status --check").Status == 0);
}
