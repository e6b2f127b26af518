namespace Hotplugger.LabTests;

/// <summary>A disk leaves a running VM only when a user asks for it, and never in the middle of a transfer.</summary>
public sealed class DiskTests : LabTest
{
    [Fact]
    public void A_disk_stays_through_a_switch_a_pause_and_a_bare_reset_and_says_how_to_move_it()
    {
        var (home, work) = (StartVm("home"), StartVm("work"));
        Usb.Keyboard("1");
        Usb.Stick("2");
        Host.StartSwitch("ports: [1-1, 1-2]", home, work);
        Host.Run("hotplugger switch home");
        home.Has("1-1", "2-2");

        string said = Host.Run("hotplugger switch work");
        Assert.Equal(("2-2", "1-1"), (home.Open(), work.Open()));
        Assert.Matches("stays in home.*hotplugger attach .*0:2 work", said);

        Host.Run("hotplugger attach 1-2 work; hotplugger switch work");
        work.Pause();
        Usb.AwaitDrivers("1-1", "usbhid");
        Host.Run("hotplugger reset");
        Assert.Equal(("", "2-2"), (home.Open(), work.Open()));
    }

    [Fact]
    public void A_reload_leaves_a_disk_with_a_VM_that_still_claims_it()
    {
        var other = StartVm("other");
        var vm = StartWith("ports: 1-1");
        Usb.Stick("1");
        vm.Has("2-1");

        Host.Reload(other.With("devices: {class: mass-storage}"), vm.With("ports: 1-1"));
        Host.AwaitJournal("so it stays in windows");
        Assert.Equal("2-1", vm.Open());

        Host.Reload(other.With("devices: {class: mass-storage}"), vm.With("ports: []"));
        other.Has("2-1");
    }

    [Fact]
    public void A_verb_or_an_edit_fails_and_moves_nothing_while_the_guest_writes_unless_it_is_forced()
    {
        const int FarMoreThanPolls = 300;
        var guest = LinuxGuest.StartInQemu(Host, "linux");
        Host.StartDaemon(guest.Vm.With("ports: 1-1"));
        Usb.Stick("1", "mine");
        string disk = guest.Run("await_stick mine");
        int before = CountTransfers();
        guest.Run(
            $"(while dd if=/dev/zero of={disk} bs=4k seek=1 count=4000 oflag=direct; do :; done; touch /failed) >/dev/null 2>&1 & true"
        );
        Host.Await("the guest is writing", () => CountTransfers() > before + FarMoreThanPolls);
        string config = Host.Run($"cat {LabHost.ConfigPath}");

        foreach (string verb in (string[])["detach 1-1", "unassign 1-1"])
        {
            var (status, said) = Host.Try($"hotplugger {verb}");
            Assert.Equal((1, true), (status, said.Contains("--force")));
        }

        Assert.Equal(config, Host.Run($"cat {LabHost.ConfigPath}"));
        Assert.Equal("", guest.Run("ls /failed 2>/dev/null; true"));
        Host.Run("hotplugger detach 1-1 --force");
        Assert.Equal("", guest.Vm.Open());
    }

    private static int CountTransfers() => int.Parse(Host.Run($"cat {Sockets.Devices}/2-1/urbnum"));
}
