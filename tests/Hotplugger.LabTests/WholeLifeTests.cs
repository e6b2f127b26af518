namespace Hotplugger.LabTests;

/// <summary>A Linux guest that uses a keyboard and a disk goes through each way of saving and loading it.</summary>
[Trait("Length", "long")]
public sealed class WholeLifeTests : LabTest
{
    private const string Label = "whole-life";
    private const string Ports = "ports: [1-1, 1-2], cold_plug: true";

    [Fact]
    public void On_libvirt()
    {
        var guest = LinuxGuest.StartInLibvirtWithSnapshots(Host, "linux");
        var vm = (LibvirtDomain)guest.Vm;
        Host.StartDaemon(vm.With(Ports));
        PlugAnew();
        Uses(guest);

        vm.Virsh("snapshot-create-as", "monday");
        Uses(guest);
        foreach (var between in new[] { Nothing, PlugAnew })
        {
            between();
            vm.Revert("monday");
            Uses(guest);

            vm.Virsh("managedsave");
            between();
            vm.Start();
            Uses(guest);
        }
    }

    [Fact]
    public void On_the_Proxmox_stand_in()
    {
        const string Snapshot = "/var/tmp/snapshot";
        const string Hibernation = "/var/tmp/hibernation";
        string hardware = $"-device qemu-xhci,id=xhci,addr=2 {ProxmoxVm.Spare(0)} {ProxmoxVm.Spare(1)}";
        var vm = new ProxmoxVm(Host).Configure("usb0: host=99-1\nusb1: host=99-1");
        var guest = LinuxGuest.StartInProxmox(Host, vm, hardware);
        Host.StartDaemon(vm.With(Ports));
        PlugAnew();
        Uses(guest);

        Assert.Equal("", vm.SaveTo(Snapshot));
        vm.Resume();
        Uses(guest);
        foreach (var between in new[] { Nothing, PlugAnew })
        {
            between();
            vm.Kill();
            Load(Snapshot);

            Assert.Equal("", vm.SaveTo(Hibernation));
            vm.Kill();
            between();
            Load(Hibernation);
        }

        void Load(string state)
        {
            vm.Start($"{hardware} -incoming 'exec:cat {state}'").AwaitRunning();
            Uses(guest);
        }
    }

    private static void Nothing() { }

    private static void PlugAnew()
    {
        Usb.UnplugAll();
        Usb.Keyboard("1");
        Usb.Stick("2", Label);
    }

    private static void Uses(LinuxGuest guest)
    {
        guest.Vm.Has("1-1", "2-2");
        guest.AwaitKey();
        guest.AwaitStick(Label);
    }
}
