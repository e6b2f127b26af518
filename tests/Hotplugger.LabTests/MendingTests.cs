namespace Hotplugger.LabTests;

/// <summary>Devices that stop working while QEMU keeps them open, as it does when the guest has no transfer under way.</summary>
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
    public void After_a_sleep_no_device_is_reset_before_the_kernel_has_bound_its_driver()
    {
        string[] sticks = ["2-1", "2-8"];
        string[] keyboards = ["1-2", "1-3", "1-4", "1-5", "1-6", "1-7"];
        var vm = StartVm("sticks");
        var other = new QemuVm(Host, "keyboards") { Hardware = "-device qemu-xhci,p2=8,p3=8" }.Start();
        Host.StartDaemon(vm.With("ports: [1-1, 1-8]"), other.With("ports: usb1"));
        Usb.Stick("1");
        vm.Has("2-1");
        for (int socket = 2; socket <= 7; socket++)
        {
            Usb.Keyboard($"{socket}");
        }

        other.Has(keyboards);
        Usb.Stick("8");
        vm.Has(sticks);
        Host.Await("QEMU's claims", "2-1 2-8", vm.Claimed);

        // The kernel probes one device after another, and each probe logs. With a slow log, the
        // keyboards hold up one of the sticks for long enough that the daemon could overtake it.
        Host.Finally("echo 0 >/proc/sys/kernel/printk_delay");
        Host.Run("echo 200 >/proc/sys/kernel/printk_delay");
        Host.Sleep();

        Host.Await("fresh plugs", 2 * sticks.Length, () => vm.Attaches);
        string log = Host.Run("dmesg").Split("PM: suspend entry")[^1];
        int thawed = log.IndexOf("Restarting tasks", StringComparison.Ordinal);
        foreach (string stick in sticks)
        {
            int bound = log.IndexOf($": usb-storage {stick}:1.0", StringComparison.Ordinal);
            int reset = log.IndexOf($"usb {stick}: reset", thawed, StringComparison.Ordinal);
            Assert.True(bound >= 0 && bound < reset, $"{stick} was reset too early:{log}");
        }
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
    public void Status_looks_for_itself_when_no_event_has_told_of_a_loss()
    {
        var vm = StartWith("ports: 1-1");
        Usb.Keyboard("1");
        Host.AwaitJournal("Attached");
        Thread.Sleep(TimeSpan.FromSeconds(6)); // Past the time in which a lost claim is only renewed.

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

        Host.Run("hotplugger status");

        Host.Await("a fresh plug", 2, () => vm.Attaches);
    }

    [Fact]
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
