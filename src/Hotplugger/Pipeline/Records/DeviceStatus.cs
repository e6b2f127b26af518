using Hotplugger.Usb;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline.Records;

/// <summary>A device's state as users are told it. The names are public, in the tools' output.</summary>
internal enum ReportedState
{
    Host,
    Waiting,
    Attaching,
    Attached,
    Detaching,
    NoRoom,
    Busy,
    Unauthorized,
    Failed,
    Flapping,
    Unsupported,
}

/// <summary>Where a device stands, in words. Every state but <see cref="ReportedState.Attached"/> has a reason.</summary>
internal sealed record DeviceStatus(ReportedState State, string? Vm, string? Reason)
{
    /// <summary>It should be in a running VM, and something is in the way.</summary>
    public bool IsBlocked => State >= ReportedState.NoRoom;

    /// <param name="kernelWait">What its port waits for in the kernel, if anything.</param>
    public static DeviceStatus Of(TrackedDevice device, string? kernelWait, bool isHostAsleep)
    {
        if (device.State.Holder is { } holder && OfHeld(device, holder) is { } held)
        {
            return held;
        }

        if (kernelWait is not null)
        {
            return new(ReportedState.Waiting, device.Target?.Name, kernelWait);
        }

        if (isHostAsleep && device is { Target: not null, Refusal: null })
        {
            return new(
                ReportedState.Waiting,
                device.Target.Name,
                "the host is going to sleep; the device follows at the wake"
            );
        }
        return device.Target is { } target ? OnTheWayTo(target, device) : WithNoTarget(device);
    }

    /// <summary>Several remarks as one. Null if there is none.</summary>
    public static string? Join(params string?[] remarks)
    {
        string joined = string.Join("; ", remarks.OfType<string>());
        return joined == "" ? null : joined;
    }

    /// <summary>Null while it is on its way into that VM.</summary>
    private static DeviceStatus? OfHeld(TrackedDevice device, TrackedVm holder)
    {
        string? obstacle = holder.ObstacleTo(device.Key);
        if (holder != device.Target)
        {
            return obstacle is null
                ? new(ReportedState.Detaching, holder.Name, "it is being taken out")
                : new(ReportedState.Waiting, holder.Name, $"it cannot leave {holder.Name} yet: {obstacle}");
        }

        if (device.State.Custody == Custody.InVm)
        {
            return new(ReportedState.Attached, holder.Name, holder.RemarkOn(device));
        }

        if (device.State.NeedsFreshPlug && obstacle is not null)
        {
            string start = device.State.Fault is { } fault ? $"it stopped working ({fault.Cause}), and" : "it";
            return new(ReportedState.Waiting, holder.Name, $"{start} cannot be plugged anew yet: {obstacle}");
        }

        return null;
    }

    private static DeviceStatus WithNoTarget(TrackedDevice device)
    {
        if (device.Owners is not [var first, ..])
        {
            return new(ReportedState.Host, null, device.Ownership.Rule);
        }

        if (device.IsUndecided)
        {
            return new(ReportedState.Attaching, first.Name, "connecting to the VM");
        }

        string conditions = string.Join("; ", device.Owners.Select(vm => vm.Condition));
        string which = device.Owners.Count > 1 ? "one" : "it";
        string outlook = first.Readiness.IsFault ? "" : $"; the device follows when {which} starts";
        return new(ReportedState.Waiting, first.Name, conditions + outlook);
    }

    private static DeviceStatus OnTheWayTo(TrackedVm target, TrackedDevice device)
    {
        if (target.Readiness is Readiness.Silent or Readiness.NotNow)
        {
            return new(ReportedState.Waiting, target.Name, target.Condition);
        }

        if (device.Refusal is { } refusal)
        {
            return new(StateOf(refusal.Kind), target.Name, refusal.Reason);
        }

        if (device.History.Trouble is { } trouble)
        {
            return new(device.History.IsFlapping ? ReportedState.Flapping : ReportedState.Failed, target.Name, trouble);
        }

        var delay = device.Delay;
        return new(
            ReportedState.Attaching,
            target.Name,
            delay > TimeSpan.Zero ? $"'delay' is {delay.TotalSeconds} s" : "it is being handed over"
        );
    }

    private static ReportedState StateOf(RefusalKind kind) =>
        kind switch
        {
            RefusalKind.NoRoom => ReportedState.NoRoom,
            RefusalKind.Busy => ReportedState.Busy,
            RefusalKind.Unauthorized => ReportedState.Unauthorized,
            RefusalKind.Unsupported => ReportedState.Unsupported,
            _ => ReportedState.Waiting,
        };
}
