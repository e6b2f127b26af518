namespace Hotplugger.LabTests;

/// <summary>One boot of a Linux guest, for all the tests of a class.</summary>
public abstract class SharedGuest : IDisposable
{
    private readonly string _undo;
    private LinuxGuest? _guest;

    private protected SharedGuest(Func<LabHost, LinuxGuest> start)
    {
        _undo = LabTest.Host.Lasting(() => _guest = start(LabTest.Host));
        Guest.AwaitBoot();
    }

    internal LinuxGuest Guest => _guest ?? throw new LabException("The guest did not start.");

    public void Dispose()
    {
        LabTest.Host.Reset();
        LabTest.Host.Try(_undo);
        GC.SuppressFinalize(this);
    }
}

public sealed class QemuGuest() : SharedGuest(lab => LinuxGuest.StartInQemu(lab, "linux"));

/// <summary>Confined by AppArmor, with a macvtap on a wire whose other end is the lab host.</summary>
public sealed class LibvirtGuest() : SharedGuest(Start)
{
    public const string HostAddress = "192.0.2.1";

    private static LinuxGuest Start(LabHost lab)
    {
        lab.Finally("ip link del wire");
        lab.Run(
            $"ip link add wire up type veth peer name far; ip link set far up; ip address add {HostAddress}/24 dev far"
        );
        const string Card =
            "<interface type='direct'><source dev='wire' mode='bridge'/><model type='virtio'/><rom enabled='no'/></interface>";
        return LinuxGuest.StartInLibvirt(lab, "linux", Card);
    }
}
