namespace Hotplugger.LabTests;

/// <summary>Nothing that a guest does to its own device brings a fresh plug.</summary>
[Trait("Lab", "second")]
public sealed class GuestResetTests : LabTest
{
    [Theory]
    [InlineData("never")]
    [InlineData("running")]
    public void A_reset_before_the_guest_has_configured_the_device_brings_no_fresh_plug(string reserve)
    {
        // An EHCI resets its devices with the machine, and this firmware never configures one.
        var vm = StartWith(
            $"ports: 1-1, guest_reset: on, reserve: {reserve}",
            new QemuVm(Host, "windows") { Hardware = "-device usb-ehci" }
        );
        Usb.Keyboard("1");
        Host.AwaitJournal("Attached");
        Thread.Sleep(TimeSpan.FromSeconds(6)); // A guest's system starts long after the attach.
        int resets = CountResets();

        vm.Monitor("system_reset");

        Host.Await("the reset has reached the device", () => CountResets() > resets);
        Host.Run("hotplugger status; sleep 2");
        Assert.Equal(("attached", 1), (Host.StatusOf("1-1").State, vm.Attaches));
        Assert.DoesNotContain("usbhid", Usb.Drivers("1-1"));
    }

    [Fact]
    [Trait("Length", "long")]
    public void Asking_for_the_status_without_pause_costs_a_guest_that_resets_its_keyboard_nothing()
    {
        // SeaBIOS resets and configures a keyboard at each start.
        var vm = StartWith("ports: 1-1, guest_reset: on", new QemuVm(Host, "windows") { Boot = "-m 16" });
        Usb.Keyboard("1");
        Host.AwaitJournal("Attached");
        Host.Finally("systemctl stop asker");
        Host.Run("systemd-run -q --collect -u asker sh -c 'while hotplugger status >/dev/null; do :; done'");

        for (int starts = 0; starts < 4; starts++)
        {
            int resets = CountResets();
            vm.Monitor("system_reset");
            Host.Await("the guest has reset it", () => CountResets() > resets);
            Thread.Sleep(TimeSpan.FromSeconds(1)); // For it to be configured again.
        }

        Assert.Equal("active", Host.Run("systemctl is-active asker"));
        Assert.DoesNotContain("Detached", Host.Journal());
        Assert.Equal((1, "1-1"), (vm.Attaches, vm.Open()));
    }

    private static int CountResets() => Count(Host.Run("dmesg"), "usb 1-1: reset");
}
