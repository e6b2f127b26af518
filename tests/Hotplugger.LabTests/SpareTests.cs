namespace Hotplugger.LabTests;

/// <summary>A state that is saved with our devices in it loads.</summary>
[Trait("Lab", "second")]
public sealed class SpareTests : LabTest
{
    private const string State = "/var/tmp/state";
    private const string OneSpare = $"{ProxmoxVm.Modern}\nusb1: host=99-1";

    private static readonly string WithSpare = $"{ProxmoxVm.Xhci} {ProxmoxVm.Spare(1, ",bootindex=100")}";

    [Fact]
    public void A_state_that_was_saved_with_a_device_in_a_spare_loads_and_the_device_returns()
    {
        var vm = new ProxmoxVm(Host).Configure(OneSpare).Start(WithSpare);
        Host.StartDaemon(vm.With("ports: 1-1"));
        Usb.Keyboard("1");
        vm.Has("1-1");
        Assert.Equal(("2", "100"), (vm.GuestPortOf("1-1"), BootIndexOn(vm, port: "2")));

        Assert.Equal("", vm.SaveTo(State));
        vm.Kill();
        vm.Start($"{WithSpare} -incoming 'exec:cat {State}'");

        vm.AwaitRunning();
        vm.Has("1-1");
        Assert.Equal("2", vm.GuestPortOf("1-1"));
        Assert.DoesNotMatch("competes|spare", Host.Doctor());
    }

    [Fact]
    public void Spares_of_a_plain_QEMU_return_when_their_devices_leave_also_after_a_crash()
    {
        const string Spares = "-device usb-host,hostbus=99 -device usb-host,hostbus=99,id=boot,bootindex=1";
        var vm = StartWith("ports: [1-1, 1-2]", new QemuVm(Host, "plain") { Hardware = $"{ProxmoxVm.Xhci} {Spares}" });
        var before = vm.Usb();
        Usb.Stick("1");
        Usb.Keyboard("2");
        vm.Has("2-1", "1-2");
        Assert.Equal(("2", "1", 2), (vm.GuestPortOf("2-1"), vm.GuestPortOf("1-2"), vm.Usb().Count));

        Host.Run("systemctl kill -s STOP hotpluggerd");
        vm.Monitor($"device_del {vm.Usb().Single(device => device.Port == "2").Id}");
        Usb.UnplugAll();
        Host.Run("systemctl kill -s KILL hotpluggerd");

        Host.Await("the spares are back", () => vm.Usb().ToHashSet().SetEquals(before));
        Assert.Equal("1", BootIndexOn(vm, port: "2"));
    }

    [Fact]
    public void A_spare_that_cannot_be_put_back_is_reported_and_returns_when_it_can()
    {
        var vm = StartWith("ports: 1-1", new QemuVm(Host, "plain") { Hardware = WithSpare });
        Usb.Keyboard("1");
        vm.Has("1-1");

        // Another device takes the spare's id.
        vm.Monitor("device_add usb-mouse,id=usb1");
        Usb.Unplug("1");
        Host.AwaitJournal("lacks its spare on xhci.0 port 2");
        Host.Run("systemctl restart hotpluggerd");
        Host.Await("the status says so", () => Host.Run("hotplugger status").Contains("lacks its spare"));

        vm.Monitor("device_del usb1");
        Host.Await("the spare is back", () => vm.Usb().Exists(device => device is { Port: "2", Id: "usb1" }));
        Host.Await("the status is content", () => !Host.Run("hotplugger status").Contains("lacks its spare"));
    }

    private static string BootIndexOn(NestedVm vm, string port)
    {
        string id = vm.Usb().Single(device => device.Port == port).Id;
        return vm.Monitor($"qom-get /machine/peripheral/{id} bootindex").Trim();
    }
}
