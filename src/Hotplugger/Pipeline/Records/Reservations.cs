using Hotplugger.Pipeline.HostWork;
using Hotplugger.Usb;

namespace Hotplugger.Pipeline.Records;

/// <summary>Which ports the kernel keeps host drivers off, and which of them the host worker is busy with.</summary>
internal sealed class Reservations
{
    private readonly Dictionary<UsbPort, Stage> _ports = [];

    /// <summary>A hub whose driver was bound anew has lost its reservations, so they are asked for again.</summary>
    private readonly HashSet<UsbPort> _toRenew = [];
    private readonly HashSet<UsbPort> _everRefused = [];

    private enum Stage
    {
        Free,
        Reserving,
        Reserved,
        Refused,
        Releasing,
    }

    /// <summary>Those that are not simply free.</summary>
    public IEnumerable<UsbPort> Ports => _ports.Keys;

    /// <summary>A device that arrives there is left without drivers, and none can bind.</summary>
    public bool MayBeReserved(UsbPort port) => StageOf(port) is not (Stage.Free or Stage.Refused);

    public bool IsBeingChanged(UsbPort port) => StageOf(port) is Stage.Reserving or Stage.Releasing;

    public void RenewAll() => _toRenew.UnionWith(_ports.Keys);

    public void RetryIfRefused(UsbPort port)
    {
        if (StageOf(port) == Stage.Refused)
        {
            _toRenew.Add(port);
        }
    }

    /// <summary>Starts what it takes to get there, unless a job for the port is under way.</summary>
    public void Reconcile(UsbPort port, bool isWanted, HostWorker worker)
    {
        if (IsBeingChanged(port))
        {
            return;
        }

        bool needsRenewal = _toRenew.Remove(port);
        var stage = StageOf(port);
        if (isWanted && (stage == Stage.Free || needsRenewal))
        {
            _ports[port] = Stage.Reserving;
            worker.Reserve(port);
        }
        else if (!isWanted && stage != Stage.Free)
        {
            _ports[port] = Stage.Releasing;
            worker.Release(port);
        }
    }

    /// <summary>Returns whether this is the port's first refusal in a row.</summary>
    public bool Take(ReserveDone done)
    {
        if (done.Problem is null)
        {
            _ports[done.Port] = Stage.Reserved;
            _everRefused.Remove(done.Port);
            return false;
        }

        _ports[done.Port] = Stage.Refused;
        return _everRefused.Add(done.Port);
    }

    public void Take(ReleaseDone done)
    {
        _ports.Remove(done.Port);
        _everRefused.Remove(done.Port);
    }

    private Stage StageOf(UsbPort port) => _ports.GetValueOrDefault(port, Stage.Free);
}
