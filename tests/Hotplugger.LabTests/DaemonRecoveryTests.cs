namespace Hotplugger.LabTests;

[Trait("Runs", "everywhere")]
public sealed class DaemonRecoveryTests : LabTest
{
    [Fact]
    public void A_new_daemon_adopts_what_is_attached_removes_what_is_stale_and_leaves_the_rest()
    {
        var vm = StartWith("ports: [1-1, 1-2, 1-3]");
        vm.Monitor("device_add usb-tablet,id=users");
        Usb.Keyboard("1");
        Usb.Mouse("2");
        vm.Has("1-1", "1-2");

        Host.Run("systemctl stop hotpluggerd");
        Usb.Unplug("2");
        Usb.Stick("3");
        Host.Run("systemctl start hotpluggerd");

        vm.Has("1-1", "2-3");
        Assert.Contains(vm.Usb(), device => device.Id == "users");
        Assert.Equal(4, vm.Attaches);
    }

    [Fact]
    public void A_daemon_killed_halfway_through_an_attach_is_restarted_and_finishes_it()
    {
        var vm = StartWith("ports: 1-1");
        vm.Signal("STOP");
        Usb.Keyboard("1");
        Host.AwaitJournal("is plugged in");
        Usb.AwaitDrivers("1-1", "usbfs");

        Host.Run($"kill -KILL {Host.DaemonPid}");
        vm.Signal("CONT");

        vm.Has("1-1");
        Assert.Equal(1, vm.Attaches);
    }

    [Fact]
    public void The_host_gets_its_keyboard_from_a_VM_that_died_while_no_daemon_ran()
    {
        var vm = StartWith("ports: 1-1");
        Usb.Keyboard("1");
        vm.Has("1-1");
        Host.Run("systemctl stop hotpluggerd");
        vm.Kill();
        Assert.Equal("-", Usb.Drivers("1-1"));

        Host.Run("systemctl start hotpluggerd");

        Usb.AwaitDrivers("1-1", "usbhid");
    }

    [Theory]
    [InlineData("reload")]
    [InlineData("restart")]
    public void A_VM_removed_from_the_config_gives_its_devices_back(string how)
    {
        var vm = StartWith("ports: 1-1");
        Usb.Keyboard("1");
        vm.Has("1-1");

        Host.Configure();
        Host.Run($"systemctl {how} hotpluggerd");

        vm.Has();
        Usb.AwaitDrivers("1-1", "usbhid");
        Host.Await("the socket is free again", () =>
            Host.Try($"timeout 1 socat -u UNIX:{vm.Socket} -").Output.Contains("QMP")
        );
    }

    [Fact]
    public void A_second_daemon_is_refused()
    {
        Host.StartDaemon();
        var (status, output) = Host.Try("timeout 30 hotpluggerd");
        Assert.Equal(1, status);
        Assert.Contains("Another hotpluggerd is running", output);
    }

    [Fact]
    public void The_unit_is_hardened()
    {
        var (status, output) = Host.Try("systemd-analyze security --threshold=25 hotpluggerd");
        Assert.True(status == 0, output);
    }
}
