using Hotplugger.Usb;

namespace Hotplugger.Pipeline.Ports;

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

/// <summary>A port that waits for the kernel.</summary>
internal sealed record KernelWait(UsbPort Port, string Reason);

/// <summary>Where a device stands, in words. Every state but <see cref="ReportedState.Attached"/> has a reason.</summary>
internal sealed record DeviceStatus(ReportedState State, string? Vm, string? Reason)
{
    /// <summary>It should be in a running VM, and something is in the way.</summary>
    public bool IsBlocked => State >= ReportedState.NoRoom;

    public static DeviceStatus Of(PortState port, Plugged device, Scene scene)
    {
        if (port.Guest is { } guest && OfGuest(port, device, guest, scene) is { } held)
        {
            return held;
        }

        var target = device.Target is { } id ? scene[id] : null;
        if (KernelWaitOf(port, scene) is { } wait)
        {
            return new(ReportedState.Waiting, target?.Name, wait);
        }

        if (target is null)
        {
            return WithNoTarget(port, scene);
        }

        return scene.IsAsleep && device.Refusal is null
            ? new(ReportedState.Waiting, target.Name, "the host is going to sleep; the device follows at the wake")
            : OnTheWayTo(target, port, device, scene);
    }

    /// <summary>What the port waits for in the kernel, if anything.</summary>
    public static string? KernelWaitOf(PortState port, Scene scene)
    {
        if (scene.StuckLanes.Contains(port.Port.Parent) && port.Runs<Job.SetHold>())
        {
            return $"the kernel has locked its hub, {scene.Topology.NameOf(port.Port.Parent)}, as it does for up to a minute while a device there does not answer; 'journalctl -k' names that device";
        }

        return scene.StuckLanes.Contains(port.Port)
            ? "the kernel has not finished a call on it, as when it or a device beside or below it does not answer; see 'journalctl -k'"
            : null;
    }

    /// <summary>The ports of a stuck hub that are to be held or released, or else the stuck device's own.</summary>
    public static List<KernelWait> WaitsFor(UsbPort lane, Ledger ledger)
    {
        var onHub = ledger.Ports.Where(port => port.Port.Parent == lane && port.Runs<Job.SetHold>());
        var waiting = onHub.DefaultIfEmpty(new PortState(lane));
        return [.. waiting.Select(port => new KernelWait(port.Port, $"{KernelWaitOf(port, ledger.Scene)}"))];
    }

    /// <summary>What the user should know of a device although it works.</summary>
    public static string? RemarkOn(Guest guest, Plugged device) =>
        Join(guest.Remark, OddDevices.Remark(device.Usb), RemarkOnMount(device));

    public static string? RemarkOnMount(Plugged device) =>
        device.LostMount is null
            ? null
            : $"it had to be plugged in anew ({device.LostMount}), so the guest must mount it again";

    /// <summary>Null unless it is in a VM that has it only because it is a disk.</summary>
    public static string? WhyDiskStays(PortState port, Scene scene)
    {
        if (
            port.Device is not { Target: { } holder } device
            || port.Wanted.MayKeepDisk.Count == 0
            || port.Wanted.IsOwner(holder)
        )
        {
            return null;
        }

        var owner = port.Wanted.Owners.FirstOrDefault(vm => scene[vm].IsUp);
        string verb = owner is null ? $"detach {device.Named.Port}" : $"attach {device.Named.Port} {owner.Name}";
        return $"it is a disk, so it stays in {scene[holder].Name}; to move it, unmount it there, and run 'hotplugger {verb}'";
    }

    /// <summary>Several remarks as one. Null if there is none.</summary>
    public static string? Join(params string?[] remarks)
    {
        string joined = string.Join("; ", remarks.OfType<string>());
        return joined == "" ? null : joined;
    }

    /// <summary>Null while it is on its way into that VM.</summary>
    private static DeviceStatus? OfGuest(PortState port, Plugged device, Guest guest, Scene scene)
    {
        string holder = scene[guest.Vm].Name;
        string? obstacle = guest.ObstacleIn(scene);
        if (guest.Vm != device.Target)
        {
            obstacle ??= PortRules.AwaitsLull(guest, port, scene)
                ? "it is a disk, and leaves when its transfers pause"
                : null;
            return obstacle is null
                ? new(ReportedState.Detaching, holder, "it is being taken out")
                : new(ReportedState.Waiting, holder, $"it cannot leave {holder} yet: {obstacle}");
        }

        if (guest.Stage == Stage.Working)
        {
            return new(ReportedState.Attached, holder, Join(WhyDiskStays(port, scene), RemarkOn(guest, device)));
        }

        if (guest.Stage is Stage.Recalled or Stage.Broken && obstacle is not null)
        {
            string start =
                guest.Stage == Stage.Broken
                    ? $"it stopped working ({(guest.Fault ?? DeviceFault.Lost).Cause}), and"
                    : "it";
            return new(ReportedState.Waiting, holder, $"{start} cannot be plugged anew yet: {obstacle}");
        }

        return null;
    }

    private static DeviceStatus WithNoTarget(PortState port, Scene scene)
    {
        List<KnownVm> owners = [.. port.Wanted.Owners.Select(vm => scene[vm])];
        if (owners is not [var first, ..])
        {
            return new(ReportedState.Host, null, port.Wanted.Ownership.Rule);
        }

        if (PortRules.IsUndecided(port, scene))
        {
            return new(ReportedState.Attaching, first.Name, "connecting to the VM");
        }

        string conditions = string.Join("; ", owners.Select(vm => vm.Condition));
        string which = owners.Count > 1 ? "one" : "it";
        string outlook = first.Readiness.IsFault ? "" : $"; the device follows when {which} starts";
        return new(ReportedState.Waiting, first.Name, conditions + outlook);
    }

    private static DeviceStatus OnTheWayTo(KnownVm target, PortState port, Plugged device, Scene scene)
    {
        if (!target.TakesDevices)
        {
            return new(ReportedState.Waiting, target.Name, target.Condition);
        }

        if (device.Refusal is { } refusal)
        {
            return new(StateOf(refusal.Kind), target.Name, refusal.Reason);
        }

        if (port.History.Trouble is { } trouble)
        {
            return new(port.History.IsFlapping ? ReportedState.Flapping : ReportedState.Failed, target.Name, trouble);
        }

        var delay = scene.Matcher.SettingsFor(device.Usb, target.Config).Delay;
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
