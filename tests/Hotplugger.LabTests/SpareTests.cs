namespace Hotplugger.LabTests;

/// <summary>A state that is saved with our devices in it loads, or is refused.</summary>
[Trait("Lab", "second")]
public sealed class SpareTests : LabTest
{
    private const string State = "/var/tmp/state";
    private const string Blocker = "run-hotplugger-doctor";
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
        vm.Start($"{WithSpare} -incoming fd:3 3<{State}");

        vm.AwaitRunning();
        vm.Has("1-1");
        Assert.Equal("2", vm.GuestPortOf("1-1"));
        Assert.DoesNotMatch("competes|spare", Host.Try("hotplugger doctor").Output);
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
    public void A_save_is_refused_while_a_device_is_in_no_spare_and_the_doctors_lines_end_that()
    {
        var vm = new ProxmoxVm(Host).Configure(OneSpare).Start(WithSpare);
        Host.StartDaemon(vm.With("ports: [1-1, 1-2]"));
        Usb.Keyboard("1");
        vm.Has("1-1");
        Usb.Mouse("2");
        vm.Has("1-1", "1-2");

        Assert.Contains(Blocker, vm.SaveTo(State));
        Assert.Equal("", vm.Monitor("info block").Trim());
        Assert.Matches(
            "run: qm set 100 --usb0 host=99-1\\..*run: hotplugger replug 1-2",
            Host.Try("hotplugger doctor").Output
        );

        vm.Monitor(ProxmoxVm.Spare(0).Replace("-device", "device_add"));
        vm.Configure($"{OneSpare}\nusb0: host=99-1");
        Host.Run("hotplugger replug 1-2");
        Assert.DoesNotContain(Blocker, vm.Monitor("info migrate"));

        vm.Configure(OneSpare);
        Host.Await("a deleted entry is no spare", () => vm.Monitor("info migrate").Contains(Blocker));
        Usb.Unplug("2");
        vm.Has("1-1");
        Host.Await("the blocker has gone", () => !vm.Monitor("info migrate").Contains(Blocker));
        Assert.Equal("", vm.SaveTo(State));
    }

    private static string BootIndexOn(NestedVm vm, string port)
    {
        string id = vm.Usb().Single(device => device.Port == port).Id;
        return vm.Monitor($"qom-get /machine/peripheral/{id} bootindex").Trim();
    }
}
