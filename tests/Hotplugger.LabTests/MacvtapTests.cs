namespace Hotplugger.LabTests;

/// <summary>A confined domain with a macvtap, on a wire whose other end is the lab host.</summary>
[Trait("Length", "long")]
public sealed class MacvtapTests : LabTest
{
    private const string HostAddress = "192.0.2.1";

    [Fact]
    public void A_detach_before_the_guest_has_used_its_macvtap_does_not_cut_it()
    {
        var guest = BootGuest();
        Host.StartDaemon(guest.Vm.With("ports: 1-1"));

        PlugAndUnplug(guest.Vm);

        guest.Run("ip link set eth0 up; ip address add 192.0.2.2/24 dev eth0");
        guest.Run($"until ping -c 1 -W 3 {HostAddress}; do sleep 1; done");
        Assert.DoesNotContain("macvtap", Host.Doctor());

        Host.Finally("/usr/libexec/hotplugger/fit-libvirt add");
        Host.Run("/usr/libexec/hotplugger/fit-libvirt remove");
        Assert.Matches("macvtap.*/usr/libexec/hotplugger/fit-libvirt add", Host.Doctor());
    }

    private static LinuxGuest BootGuest()
    {
        const string Card =
            "<interface type='direct'><source dev='wire' mode='bridge'/><model type='virtio'/><rom enabled='no'/></interface>";
        Host.Finally("ip link del wire");
        Host.Run(
            $"ip link add wire up type veth peer name far; ip link set far up; ip address add {HostAddress}/24 dev far"
        );
        return LinuxGuest.BootInLibvirt(Host, "linux", Card);
    }

    private static void PlugAndUnplug(NestedVm vm)
    {
        int detaches = Count(Host.Journal(), "Detached");
        Usb.Mouse("1");
        Host.AwaitState("1-1", "attached");
        Usb.Unplug("1");
        Host.Await("libvirt has removed it", detaches + 1, () => Count(Host.Journal(), "Detached"));
        vm.Has();
    }
}
