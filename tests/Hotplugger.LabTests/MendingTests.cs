namespace Hotplugger.LabTests;

/// <summary>Devices that stop working while QEMU keeps them open, as it does when the guest has no transfer under way.</summary>
[Trait("Lab", "second")]
public sealed class MendingTests : LabTest
{
    [Theory]
    [InlineData("never")]
    [InlineData("running")]
    [Trait("Runs", "everywhere")]
    public void A_claim_that_a_reset_has_ended_brings_a_fresh_plug(string reserve)
    {
        var vm = StartWith($"ports: 1-1, reserve: {reserve}");
        Usb.Keyboard("1");
        Host.AwaitJournal("Attached");

        ResetWhenQuiet("1-1");

        Host.Await("a fresh plug", 2, () => vm.Attaches);
        vm.Has("1-1");
        Host.Await("QEMU's claim", "1-1", vm.Claimed);
    }

    [Fact]
    [Trait("Length", "long")]
    public void After_a_sleep_past_systemd_no_device_is_reset_before_the_kernel_has_bound_its_driver()
    {
        string[] watched = ["1", "8"];
        var vm = StartVm("watched");
        var other = new QemuVm(Host, "others") { Hardware = "-device qemu-xhci,p2=8,p3=8" }.Start();
        Host.StartDaemon(vm.With("ports: [1-1, 1-8], reserve: never"), other.With("ports: usb1, reserve: never"));
        for (int socket = 1; socket <= 8; socket++)
        {
            Usb.Keyboard($"{socket}");
        }
        other.Has("1-2", "1-3", "1-4", "1-5", "1-6", "1-7");
        Host.Await("QEMU's claims", "1-1 1-8", vm.Claimed);

        // The kernel probes one device after another, and each probe logs. With a slow log, the
        // others hold up one of the two for long enough that the daemon could overtake it.
        Host.Finally("echo 0 >/proc/sys/kernel/printk_delay");
        Host.Run("echo 200 >/proc/sys/kernel/printk_delay");
        Host.SleepPastSystemd();
        Host.Await("fresh plugs", 2 * watched.Length, () => vm.Attaches);

        string log = Host.Run("dmesg").Split("PM: suspend entry")[^1];
        int thawed = log.IndexOf("Restarting tasks", StringComparison.Ordinal);
        foreach (string socket in watched)
        {
            int bound = log.IndexOf($"on usb-0000:00:14.0-{socket}/input0", StringComparison.Ordinal);
            int reset = log.IndexOf($"usb 1-{socket}: reset", thawed, StringComparison.Ordinal);
            Assert.True(bound >= 0 && bound < reset, $"1-{socket} was reset too early:{log}");
        }
    }

    [Fact]
    public void A_disk_gets_a_fresh_plug_only_once_QEMU_has_closed_it_and_the_user_is_told_to_mount_it_again()
    {
        const string PlaceForSnapshots = "-drive if=none,driver=null-co,snapshot=on";
        var vm = StartWith(
            "ports: 1-1",
            new QemuVm(Host, "windows") { Hardware = $"-device qemu-xhci {PlaceForSnapshots}" }
        );
        Usb.Stick("1");
        Host.AwaitJournal("Attached");
        ResetWhenQuiet("2-1");
        Host.Await("QEMU's claim", "2-1", vm.Claimed);
        Assert.Equal((("attached", null), 1), (Host.StatusOf("2-1"), vm.Attaches));

        // QEMU closes each device when it loads a snapshot.
        vm.Monitor("savevm now");
        vm.Monitor("loadvm now");

        Host.Await("the warning", () => Host.Journal("-o cat -p warning").Contains("the guest must mount it again"));
        Assert.Contains("the guest must mount it again", Host.StatusOf("2-1").Reason);
        Assert.Equal(2, vm.Attaches);
    }

    [Fact]
    public void A_mended_device_stays_with_its_VM_although_one_that_comes_first_has_started()
    {
        var first = new QemuVm(Host, "first");
        var second = StartVm("second");
        Host.StartDaemon(first.With("ports: 1-1"), second.With("ports: 1-1"));
        Usb.Keyboard("1");
        second.Has("1-1");
        first.Start();
        Host.AwaitJournal("first is running");

        ResetWhenQuiet("1-1");

        Host.Await("a fresh plug", 2, () => second.Attaches);
        Assert.Equal(0, first.Attaches);
    }

    [Fact]
    public void Asking_for_the_status_neither_claims_nor_replugs_a_device()
    {
        var vm = StartWith("ports: 1-1");
        Usb.Keyboard("1");
        Host.AwaitJournal("Attached");
        AwaitQuiet();

        // A claim that is released through QEMU's own descriptor ends with no event. The calls are pidfd_open,
        // pidfd_getfd and USBDEVFS_RELEASEINTERFACE.
        Host.Run(
            $$"""
            number=$(find /proc/{{vm.Pid}}/fd -lname '/dev/bus/usb/*' -printf %f)
            perl -e 'open F, "+<&=", syscall 438, syscall(434, {{vm.Pid}}, 0), 0 + shift, 0 or die $!;
                ioctl F, 0x80045510, my $interface = pack "I", 0 or die $!' $number
            """
        );
        Assert.Equal("-", Usb.Drivers("1-1"));

        Host.Run("hotplugger status; sleep 1");

        // The kernel claims it for QEMU when the guest next uses it.
        Assert.Equal(("attached", "-", 1), (Host.StatusOf("1-1").State, Usb.Drivers("1-1"), vm.Attaches));
    }

    [Fact]
    [Trait("Length", "long")]
    public void A_device_that_stops_working_while_libvirt_is_down_is_not_called_attached()
    {
        var vm = new LibvirtDomain(Host, "win11") { IsConfined = false }
            .Define()
            .Start();
        Host.StartDaemon(vm.With("ports: 1-1"));
        Usb.Keyboard("1");
        Host.AwaitJournal("Attached");
        Host.Finally(LibvirtTests.StartLibvirt);
        Host.Run(LibvirtTests.StopLibvirt);
        Host.AwaitJournal("is out of reach");
        Assert.Equal("attached", Host.StatusOf("1-1").State);

        ResetWhenQuiet("1-1");

        Host.AwaitState("1-1", "waiting");
        Assert.Matches("it stopped working.*is out of reach", Host.StatusOf("1-1").Reason);
        Host.Run(LibvirtTests.StartLibvirt);
        Host.AwaitState("1-1", "attached");
        Usb.AwaitDrivers("1-1", "usbfs");
    }
}
