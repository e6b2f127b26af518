namespace Hotplugger.LabTests;

/// <summary>QEMU as other tools start it.</summary>
public sealed class LauncherTests : LabTest
{
    [Fact]
    public void A_QEMU_in_a_rootless_container_with_no_USB_nodes_gets_devices()
    {
        var vm = new QemuVm(Host, "windows").StartInContainer();
        Host.StartDaemon(vm.With("ports: [1-1, 1-2]"));

        Usb.Keyboard("1");
        Usb.Stick("2");

        vm.Has("1-1", "2-2");
        Assert.Equal("1-1 2-2", vm.Claimed());
        Assert.Equal("5000", vm.Usb().Single(device => device.Id.StartsWith("hp-2-2", StringComparison.Ordinal)).Speed);
        Assert.Equal("", Host.Run($"ls /proc/{vm.Pid}/root/dev/bus"));
        vm.Kill();
        Usb.AwaitDrivers("1-1", "usbhid");
    }

    [Fact]
    public void Quickemus_controllers_take_devices_around_its_own()
    {
        var redirections = Enumerable
            .Range(1, 3)
            .Select(n => $"-chardev null,id=spice{n} -device usb-redir,chardev=spice{n}");
        string hardware = string.Join(
            ' ',
            [
                "-machine q35 -device qemu-xhci,id=spicepass",
                .. redirections,
                "-device pci-ohci,id=smartpass -device usb-ccid",
                "-device usb-ehci,id=input -device usb-kbd,bus=input.0 -device usb-tablet,bus=input.0",
            ]
        );
        var vm = StartWith("ports: [1-1, 1-2, 1-3]", new QemuVm(Host, "windows") { Hardware = hardware });
        Usb.Stick("1");
        vm.Has("2-1");

        Usb.Keyboard("2");
        Usb.SlowMouse("3");

        vm.Has("2-1", "1-2", "1-3");
        var ours = vm.Usb().Where(device => device.Id.Contains("hp-")).OrderBy(device => device.Id);
        Assert.Equal(["480", "12", "5000"], ours.Select(device => device.Speed));
        Assert.DoesNotContain(vm.Usb(), device => device.Product.Contains("Hub"));
    }
}
