using Hotplugger.Usb;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline;

/// <summary>A plugged device, with where it should be and where it is.</summary>
internal sealed class Slot(NamedDevice device, PortHistory history)
{
    private TimeSpan _notBefore;
    private int _refusals;

    public NamedDevice Device => device;

    public DeviceKey Key => device.Usb.Key;

    public PortHistory History => history;

    public Claim Claim { get; set; } = Claim.None;

    /// <summary>The VMs of <see cref="Claim"/>.</summary>
    public IReadOnlyList<Guest> Candidates { get; set; } = [];

    /// <summary>The VMs that have it or may have it. No other is given it until this is empty.</summary>
    public List<Guest> Holders { get; } = [];

    public Guest? Target { get; private set; }

    /// <summary>Why the last try was put off.</summary>
    public Refusal? Refusal { get; private set; }

    /// <summary>The host's drivers may be missing because of us.</summary>
    public bool IsDisturbed { get; set; }

    /// <summary>Host drivers are kept off it even while it is in no VM.</summary>
    public bool IsReserved { get; set; }

    /// <summary>Until when no VM can have it open: from its plug to its first attach, a moment at most.</summary>
    public TimeSpan FreshUntil { get; set; }

    /// <summary>
    /// The last VM that was handed it has said that it does not have it. Its QEMU may have it open all
    /// the same, as it leaks a descriptor at each failed attach.
    /// </summary>
    public bool WasLetGo { get; set; }

    /// <summary>The host has not had it since it was plugged in or was in a VM, so no program has a right to it.</summary>
    public bool BelongsToVms { get; set; }

    /// <summary>It has stopped working in its target, which is to get it anew.</summary>
    public bool IsBeingMended { get; set; }

    public bool IsGoingNowhere => Target is null ? !IsUndecided : Refusal is not null || history.Trouble is not null;

    /// <summary>As last announced.</summary>
    public DeviceStatus? Status { get; set; }

    /// <summary>A candidate has yet to report, and may turn out to have the device.</summary>
    public bool IsUndecided => Candidates.Any(guest => guest.State == VmState.Unknown);

    /// <summary>When it may be attached to its target. Null if time alone will not allow that.</summary>
    public TimeSpan? Due => Holders.Count > 0 || history.HasGivenUp ? null : _notBefore > history.NotBefore ? _notBefore : history.NotBefore;

    /// <summary>A running VM keeps what it has; otherwise the first running one in the file gets it.</summary>
    public Guest? ChooseTarget() =>
        Candidates.FirstOrDefault(guest => guest.IsUp && guest.Held.GetValueOrDefault(Key) is { Stage: not Stage.Dead })
        ?? Candidates.FirstOrDefault(guest => guest.IsUp && guest == Target && IsBeingMended)
        ?? (IsUndecided ? null : Candidates.FirstOrDefault(guest => guest.IsUp));

    public void Aim(Guest? target, TimeSpan now)
    {
        (Target, Refusal, _refusals, IsBeingMended) = (target, null, 0, false);
        _notBefore = now + (target?.Config.Delay ?? TimeSpan.Zero);
    }

    public void PutOff(Refusal refusal, TimeSpan now) => (Refusal, _notBefore) = (refusal, now + Backoff.After(_refusals++));

    /// <summary>What was in the way may be gone, so the next try need not wait.</summary>
    public void Hurry()
    {
        if (Refusal is not null) _notBefore = TimeSpan.Zero;
    }

    public void ClearRefusal() => (Refusal, _refusals) = (null, 0);
}
