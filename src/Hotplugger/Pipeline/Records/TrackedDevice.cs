using Hotplugger.Config;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Usb;
using Hotplugger.Usb.Guards;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline.Records;

/// <summary>The ledger's record of a plugged device: whose it is, and where it is.</summary>
internal sealed class TrackedDevice(NamedDevice named, DeviceState state, PortHistory history, TimeSpan pluggedAt)
{
    /// <summary>Null while time alone does not help, but a reload, another QEMU or the end of a use.</summary>
    private TimeSpan? _notBefore;
    private int _refusals;

    /// <summary>It is replaced when its attributes are read again.</summary>
    public NamedDevice Named { get; set; } = named;

    public UsbDevice Usb => Named.Usb;

    public DeviceKey Key => Usb.Key;

    public UsbPort Port => Usb.Port;

    public PortHistory History => history;

    public DeviceState State { get; private set; } = state;

    public Ownership Ownership { get; set; } = Ownership.None;

    /// <summary>The VMs of <see cref="Ownership"/>.</summary>
    public IReadOnlyList<TrackedVm> Owners { get; set; } = [];

    /// <summary>The owner that is to have it now.</summary>
    public TrackedVm? Target { get; private set; }

    /// <summary>Why it last set out for another place, or had to leave its VM.</summary>
    public Cause Cause { get; set; } = Cause.Config;

    /// <summary>What it sits out before it goes to its target.</summary>
    public TimeSpan Delay { get; private set; }

    /// <summary>Why the last try was put off.</summary>
    public Refusal? Refusal { get; private set; }

    /// <summary>Its last try began before a move, so a refusal of that try counts for nothing.</summary>
    public bool IsTryOutdated { get; set; }

    public HostDrivers Drivers { get; } = new();

    /// <summary>Why its guest has seen this disk leave although nobody pulled it. It is kept while the disk stays with that VM.</summary>
    public string? LostMount { get; set; }

    /// <summary>What the user has to do about that.</summary>
    public string? MountRemark =>
        LostMount is null ? null : $"it had to be plugged in anew ({LostMount}), so the guest must mount it again";

    /// <summary>As last announced.</summary>
    public DeviceStatus? Status { get; set; }

    /// <summary>An owner has yet to report, and may turn out to have the device.</summary>
    public bool IsUndecided => Ownership == Ownership.Unknown || Owners.Any(vm => vm.Readiness is Readiness.Unknown);

    /// <summary>No VM is about to get it.</summary>
    public bool IsGoingNowhere =>
        Target is null
            ? !IsUndecided
            : Refusal is not null || history.Trouble is not null || Target.Readiness is Readiness.NotNow;

    /// <summary>When it may be attached to its target. Null if time alone will not allow that.</summary>
    public TimeSpan? Due
    {
        get
        {
            if (State.Holder is not null || Drivers.IsBeingChanged || history.HasGivenUp || _notBefore is null)
            {
                return null;
            }

            return _notBefore > history.NotBefore ? _notBefore : history.NotBefore;
        }
    }

    /// <summary>The one place where a device's state changes.</summary>
    public void Apply(DeviceEvent happened) => State = State.After(happened);

    /// <summary>Whether it is known that no QEMU is using it, which spares a search through /proc.</summary>
    public bool IsInNoVm(TimeSpan now) => State.WasLetGo || IsBrandNew(now);

    /// <summary>A program has a right to a device only if the host had it last.</summary>
    /// <param name="vm">With the device's quirks applied.</param>
    public HostsRights RightsAgainst(VmConfig vm, TimeSpan now)
    {
        if (State.Custody is Custody.Attaching or Custody.InVm or Custody.Recalled or Custody.Broken)
        {
            return HostsRights.OfDeviceInVm(vm.TakeBusy);
        }
        bool programsCount = !vm.TakeBusy && State.LastUser == LastUser.Host;
        return new HostsRights(KeepsWhatIsBusy: !vm.TakeBusy, programsCount, HasHadTime: !IsBrandNew(now))
        {
            RecentUse = UseKeepingItFrom(vm, now),
        };
    }

    /// <summary>A use by the host that may have ended, and keeps it there for now.</summary>
    public HostUse? UseKeepingItFrom(VmConfig vm, TimeSpan now) =>
        vm.TakeBusy ? null : history.RecentUse.Keeping(Usb, now);

    public void SetTarget(TrackedVm? target, TimeSpan delay, TimeSpan now)
    {
        if (Target is not null)
        {
            LostMount = null;
        }
        Target = target;
        Delay = delay;
        ClearRefusal();
        _notBefore = now + delay;
    }

    public void PutOff(Refusal refusal, TimeSpan now)
    {
        Refusal = refusal;
        bool awaitsWatch = refusal.Use?.GoesOn is not null && Drivers.IsUseWatched;
        _notBefore = refusal.Kind == RefusalKind.Unsupported || awaitsWatch ? null : now + Backoff.After(_refusals);
        _refusals++;
    }

    /// <summary>What was in the way may be gone, so the next try need not wait.</summary>
    public void RetryNow()
    {
        if (Refusal is not null)
        {
            _notBefore = TimeSpan.Zero;
        }
    }

    /// <summary>A move is judged only by what is found after it: the user may just have removed the obstacle.</summary>
    public void StartAfresh()
    {
        history.ClearForMove();
        RetryNow();
        ClearRefusal();
        IsTryOutdated = true;
        Drivers.IsUnbindingOutdated = true;
    }

    public void ClearRefusal()
    {
        Refusal = null;
        _refusals = 0;
        _notBefore ??= TimeSpan.Zero;
    }

    private bool IsBrandNew(TimeSpan now) => State.LastUser == LastUser.Nobody && now - pluggedAt < PortHistory.Moment;
}

/// <summary>What is known of the host's drivers on one device, and of the host worker's progress with them.</summary>
internal sealed class HostDrivers
{
    /// <summary>False only if the last look, or the last unbinding, left none.</summary>
    public bool MayBeBound { get; set; }

    /// <summary>The last unbinding was refused, as for a mounted disk.</summary>
    public bool AreInUse { get; set; }

    /// <summary>The last unbinding began before a move, so a use that it has found may be over.</summary>
    public bool IsUnbindingOutdated { get; set; }

    /// <summary>The host worker has a job for the device.</summary>
    public bool IsBeingChanged { get; set; }

    /// <summary>The host worker will say when the host's use of the device has ended.</summary>
    public bool IsUseWatched { get; set; }

    /// <summary>The last job was refused, so the next waits for a new look at the port.</summary>
    public bool IsPutOff { get; set; }

    /// <summary>It is a keyboard that came with no driver, and so nobody has let it wake the host yet.</summary>
    public bool HaveNotAllowedWakeUp { get; set; }
}
