namespace Hotplugger.LabTests;

public sealed class PowerTests : LabTest
{
    [Fact]
    public void The_device_is_back_in_the_VM_that_had_it_when_the_verb_returns_and_has_met_no_host_driver()
    {
        var first = new QemuVm(Host, "first");
        var second = StartVm("second");
        Usb.HubThatSwitchesPower("1");
        Usb.AwaitDrivers("1-1", "hub");
        Host.StartDaemon(first.With("ports: 1-1"), second.With("ports: 1-1"));
        Host.AwaitJournal("second is running");
        Usb.Keyboard("1.1");
        second.Has("1-1.1");
        first.Start();
        Host.AwaitJournal("first is running");
        string node = Usb.Node("1-1.1");
        int bindings = Host.DriversThatBound();

        Assert.Contains("has cut the socket's power", Host.Run("hotplugger replug 1-1.1 --power"));

        Assert.Equal("1-1.1", second.Open());
        Assert.NotEqual(node, Usb.Node("1-1.1"));
        Assert.Equal(bindings, Host.DriversThatBound());
    }

    [Fact]
    public void Both_halves_go_off_also_where_the_power_cannot_be_cut()
    {
        var vm = StartWith("ports: 1-1");
        Usb.Stick("1");
        vm.Has("2-1");
        string node = Usb.Node("2-1");

        Assert.Contains("cannot cut this socket's power", Host.Run("hotplugger replug 1-1 --power"));

        Assert.Equal("2-1", vm.Open());
        Assert.NotEqual(node, Usb.Node("2-1"));
        Assert.Equal(0, Host.DriversThatBound());
    }

    [Theory]
    [InlineData("running")]
    [InlineData("never")]
    public void A_controller_that_ignores_the_switch_goes_on_working(string reserve)
    {
        var vm = StartWith($"ports: 1-1, reserve: {reserve}");
        Usb.Keyboard("1");
        vm.Has("1-1");
        string node = Usb.Node("1-1");

        Host.Run("hotplugger replug 1-1 --power");

        Assert.Equal("1-1", vm.Open());
        Assert.NotEqual(node, Usb.Node("1-1"));
    }

    [Fact]
    public void It_refuses_to_reach_another_device_or_one_that_the_host_is_using()
    {
        StartWith("ports: 1-1");
        Usb.Hub("1");
        Usb.Keyboard("1.1");
        Usb.Mouse("1.2");
        Usb.Stick("2");
        MountedDisk.Format(Host);
        Host.Finally("umount /mnt");
        Host.Run("mount /dev/sd? /mnt");
        Host.AwaitState("1-1.2", "attached");

        Assert.Contains("would reach both", Host.Try("hotplugger replug 1-1 --power").Output);
        Assert.Contains("is mounted on /mnt", Host.Try("hotplugger replug 1-2 --power").Output);
        Assert.DoesNotContain("is unplugged", Host.Journal());
    }

    [Fact]
    public void A_socket_that_a_killed_daemon_left_off_is_switched_on_by_the_next()
    {
        var vm = StartWith("ports: 1-1");
        // On a port that keeps its power, the device would come back without our doing.
        Usb.HubThatSwitchesPower("1");
        Usb.AwaitDrivers("1-1", "hub");
        Usb.Keyboard("1.1");
        vm.Has("1-1.1");

        Host.Run(
            $"hotplugger replug 1-1.1 --power & while [ -e {Sockets.Devices}/1-1.1 ]; do sleep 0.05; done; kill -KILL {Host.DaemonPid}"
        );

        vm.Has("1-1.1");
    }
}
