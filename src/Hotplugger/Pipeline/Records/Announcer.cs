using Hotplugger.Config;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Usb.Wiring;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline.Records;

/// <summary>Puts changes into words, each once, and keeps the counts for the status line.</summary>
internal sealed class Announcer(Action<Notice> notify)
{
    private HashSet<string> _warned = [];
    private int _running;
    private int _attached;
    private int _blocked;

    public string Summary(int vms)
    {
        string blocked = _blocked > 0 ? $"; blocked: {_blocked}, see 'hotplugger status'" : "";
        return $"VMs running: {_running} of {vms}; devices attached: {_attached}{blocked}";
    }

    public void Plugged(TrackedDevice device)
    {
        string? owner = device.Owners is [var first, ..] ? first.Name : null;
        notify(new(NoticeKind.Plugged, $"{device.Named} is plugged in", owner, device.Named));
    }

    public void Unplugged(TrackedDevice device)
    {
        notify(new(NoticeKind.Unplugged, $"{device.Named} is unplugged", device.Status?.Vm, device.Named));
        Count(device.Status, -1);
    }

    public void Attached(TrackedVm vm, NamedDevice device, Cause cause, string? remark)
    {
        string ending = remark is null ? "" : $"; {remark}";
        notify(
            new(NoticeKind.Attached, $"Attached {device} to {vm.Name}{ending}", vm.Name, device)
            {
                Reason = cause.Reason,
            }
        );
    }

    public void WarnOfLostMount(TrackedVm vm, NamedDevice device, string remark) =>
        notify(new(NoticeKind.Warning, $"{device} is back in {vm.Name}, but {remark}", vm.Name, device));

    /// <summary>Says nothing of an entry that did not count as attached.</summary>
    public void Detached(TrackedVm vm, VmEntry entry, Cause cause)
    {
        if (entry.Attached is { } device)
        {
            string message = $"Detached {device} from {vm.Name}: {cause.Text}";
            notify(new(NoticeKind.Detached, message, vm.Name, device) { Reason = cause.Reason });
            entry.Attached = null;
        }
    }

    public void Missing(TrackedVm vm, Rule rule) =>
        notify(
            new(NoticeKind.Warning, $"{vm.Name} is missing a required device, {rule}; see 'hotplugger status'", vm.Name)
        );

    public void Returned(TrackedVm vm, NamedDevice device) =>
        notify(new(NoticeKind.Returned, $"{vm.Name} has its required device again: {device}", vm.Name, device));

    public void Warn(string message) => notify(new(NoticeKind.Warning, message));

    public void Update(TrackedDevice device, DeviceStatus status)
    {
        if (status == device.Status)
        {
            return;
        }

        Count(device.Status, -1);
        Count(status, 1);
        device.Status = status;
        if (status.IsBlocked)
        {
            notify(
                new(
                    NoticeKind.Blocked,
                    $"Cannot attach {device.Named} to {status.Vm}: {status.Reason}",
                    status.Vm,
                    device.Named
                )
            );
        }
        else if (status.State == ReportedState.Waiting)
        {
            notify(new(NoticeKind.Waiting, $"{device.Named} waits: {status.Reason}", status.Vm, device.Named));
        }
    }

    /// <summary>Call it before the VM's record takes the new state.</summary>
    public void Changing(TrackedVm vm, Readiness next)
    {
        CountRunning(vm.Readiness, -1);
        CountRunning(next, 1);
        if (Phrase(next) == Phrase(vm.Readiness) && next.State == vm.Readiness.State)
        {
            return;
        }

        var kind = next switch
        {
            { IsFault: true } => NoticeKind.VmUnreachable,
            { Answers: true } => NoticeKind.VmRunning,
            _ => NoticeKind.VmOff,
        };
        notify(new(kind, $"{vm.Name} {Phrase(next)}", vm.Name));
    }

    public void Retired(TrackedVm vm) => CountRunning(vm.Readiness, -1);

    public void Switched(string from, string to, Cause cause)
    {
        string? vm = to == SwitchConfig.Host ? null : to;
        notify(
            new(NoticeKind.Switched, $"Switched from {from} to {to}: {cause.Text}", vm)
            {
                From = from,
                Reason = cause.Reason,
            }
        );
    }

    public void WarnOfPorts(Configuration config, Topology topology)
    {
        List<Notice> warnings =
        [
            .. PortWarnings
                .Of(config, topology)
                .Select(warning => new Notice(NoticeKind.Warning, $"For now, {warning.Problem.Message}", warning.Vm)),
        ];
        if (topology.Buses.Count == 0)
        {
            warnings.Add(new Notice(NoticeKind.Warning, $"Waiting for USB: {PortWarnings.NoUsb}"));
        }

        foreach (var warning in warnings.Where(warning => !_warned.Contains(warning.Message)))
        {
            notify(warning);
        }

        _warned = [.. warnings.Select(warning => warning.Message)];
    }

    /// <summary>A pause is no event: those who follow the daemon take each "vm-running" for a start.</summary>
    private static string? Phrase(Readiness readiness) =>
        readiness is Readiness.Ready or Readiness.Paused { IsFault: false } ? "is running" : readiness.Why;

    private void CountRunning(Readiness readiness, int change)
    {
        if (readiness.Answers)
        {
            _running += change;
        }
    }

    private void Count(DeviceStatus? status, int change)
    {
        if (status?.State == ReportedState.Attached)
        {
            _attached += change;
        }

        if (status?.IsBlocked == true)
        {
            _blocked += change;
        }
    }
}
