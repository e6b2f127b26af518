namespace Hotplugger.LabTests;

/// <summary>A confined domain with a macvtap, on a wire whose other end is the lab host.</summary>
[Trait("Length", "long")]
public sealed class MacvtapTests : LabTest
{
    private const string HostAddress = "192.0.2.1";

    [Fact]
    public void A_macvtap_that_an_early_detach_has_cut_is_mended_by_the_doctors_remedy_and_one_in_use_is_not_cut()
    {
        const string Rules = "/etc/apparmor.d/local/abstractions/libvirt-qemu";
        const string Rule = "/dev/tap[0-9]* rw,";
        const string Ping = $"ping -c 1 -W 3 {HostAddress}";
        var guest = BootGuest();
        Host.StartDaemon(guest.Vm.With("ports: 1-1"));

        PlugAndUnplug(guest.Vm);
        guest.Run($"ip link set eth0 up; ip address add 192.0.2.2/24 dev eth0; ! {Ping}");
        Host.Await("AppArmor denies it", () => Host.Run($"journalctl -qk --since {Host.Since}").Contains("/dev/tap"));
        Assert.Contains($"add the line '{Rule}' to {Rules}", Host.Doctor());

        Host.Finally($": >{Rules}");
        Host.Run($"mkdir -p $(dirname {Rules}); echo '{Rule}' >>{Rules}");
        PlugAndUnplug(guest.Vm);
        guest.Run($"until {Ping}; do sleep 1; done");
        Assert.DoesNotContain("macvtap", Host.Doctor());

        Host.Run($": >{Rules}");
        PlugAndUnplug(guest.Vm);
        guest.Run($"until {Ping}; do sleep 1; done");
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
