namespace Hotplugger.LabTests;

[Trait("Runs", "everywhere")]
[Trait("Lab", "second")]
public sealed class ReserveTests : LabTest
{
    [Fact]
    public void With_always_no_driver_ever_binds_on_either_half_or_behind_a_hub()
    {
        var vm = new QemuVm(Host, "windows");
        Host.StartDaemon(vm.With("ports: [1-1, 1-2, 1-3], reserve: always"));
        Usb.Keyboard("1");
        Usb.Stick("2");
        Usb.Hub("3");

        // On a loaded machine, a device that comes with its hub can be quicker than the daemon, as the manual says.
        Usb.AwaitDrivers("1-3", "hub");
        AwaitQuiet();
        Usb.Mouse("3.1");
        Host.Await("all three wait", 3, () => Count(Host.Journal(), "waits: windows is not running"));

        vm.Start().Has("1-1", "2-2", "1-3.1");
        Host.Run("systemctl restart hotpluggerd");
        AwaitQuiet();
        vm.Kill("TERM");
        Host.Await("all three wait again", 6, () => Count(Host.Journal(), "waits: windows is not running"));
        Host.Run("systemctl restart hotpluggerd");
        Assert.Equal(0, Host.DriversThatBound());

        Host.Run("systemctl stop hotpluggerd");
        Usb.AwaitDrivers("1-1", "usbhid");
        Usb.AwaitDrivers("1-3.1", "usbhid");
        Assert.NotEqual(0, Host.DriversThatBound());
    }

    [Fact]
    public void With_running_the_port_returns_to_the_host_and_the_kernel_chooses_the_configuration()
    {
        var vm = StartWith("ports: [1-1, 1-2, 1-3], reserve: running");
        Usb.Keyboard("1");
        Usb.NetworkCard("2");
        vm.Has("1-1", "1-2");
        Assert.Equal(0, Host.DriversThatBound());

        vm.Kill();

        Usb.AwaitDrivers("1-1", "usbhid");
        Usb.AwaitDrivers("1-2", "cdc_ether");
        Usb.Mouse("3");
        StaysWithHost("1-3", "usbhid");
    }

    [Fact]
    public void A_reload_reserves_and_frees_a_port_with_a_device_on_it()
    {
        var vm = new QemuVm(Host, "windows");
        Host.StartDaemon(vm.With("ports: 1-1"));
        Usb.Keyboard("1");
        StaysWithHost("1-1", "usbhid");

        Host.Reload(vm.With("ports: 1-1, reserve: always"));
        Usb.AwaitDrivers("1-1", "-");

        Host.Reload();
        Usb.AwaitDrivers("1-1", "usbhid");
    }

    [Fact]
    public void What_a_killed_daemon_left_unconfigured_is_put_right_by_the_next()
    {
        Host.StartDaemon(new QemuVm(Host, "windows").With("ports: [1-1, 1-2], reserve: always"));
        int daemon = Host.DaemonPid;
        Host.Run($"kill -STOP {daemon}");
        Usb.Keyboard("1");
        Usb.Hub("2");
        Usb.Mouse("2.1");
        Host.Await("both are there", () =>
            Host.Try($"test -e {Sockets.Devices}/1-1/port; test -e {Sockets.Devices}/1-2/port").Status == 0
        );
        Assert.Equal(("", ""), (Usb.Drivers("1-1"), Usb.Drivers("1-2")));

        Host.Configure();
        Host.Run($"kill -KILL {daemon}");

        Usb.AwaitDrivers("1-1", "usbhid");
        Usb.AwaitDrivers("1-2.1", "usbhid");
    }

    [Theory]
    [InlineData("off", "false", "false")]
    [InlineData("on", "true", "true")]
    public void Guest_reset_reaches_QEMU(string setting, string reset, string resetsAll)
    {
        var vm = StartWith($"ports: 1-1, guest_reset: {setting}");
        Usb.Keyboard("1");
        vm.Has("1-1");

        string id = vm.Usb().Single().Id;
        Assert.Equal(
            (reset, resetsAll),
            (vm.Monitor($"qom-get {id} guest-reset"), vm.Monitor($"qom-get {id} guest-resets-all"))
        );
    }
}
