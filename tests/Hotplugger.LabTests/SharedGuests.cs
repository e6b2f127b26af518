namespace Hotplugger.LabTests;

/// <summary>One Linux guest, for all the tests of a class.</summary>
public abstract class SharedGuest : IDisposable
{
    private readonly string _undo;
    private LinuxGuest? _guest;

    private protected SharedGuest(Func<LabHost, LinuxGuest> start)
    {
        _undo = LabTest.Host.Lasting(() => _guest = start(LabTest.Host));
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

public sealed class LibvirtGuest() : SharedGuest(lab => LinuxGuest.StartInLibvirt(lab, "linux"));
