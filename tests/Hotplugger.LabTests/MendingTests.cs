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

        Usb.Reset("1-1");

        Host.Await("a fresh plug", 2, () => vm.Attaches);
        vm.Has("1-1");
        Host.Await("QEMU's claim", "1-1", vm.Claimed);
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

        Usb.Reset("1-1");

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

        Usb.Reset("1-1");

        Host.AwaitState("1-1", "waiting");
        Assert.Matches("it stopped working.*is out of reach", Host.StatusOf("1-1").Reason);
        Host.Run(LibvirtTests.StartLibvirt);
        Host.AwaitState("1-1", "attached");
        Usb.AwaitDrivers("1-1", "usbfs");
    }
}
