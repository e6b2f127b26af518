using Hotplugger.Config;
using Hotplugger.Usb;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline;

/// <summary>Puts changes into words, each once, and keeps the counts for the status line.</summary>
internal sealed class Announcer(Action<Notice> notify)
{
    private HashSet<string> _warned = [];
    private int _running, _attached, _blocked;

    public string Summary(int vms) =>
        $"VMs running: {_running} of {vms}; devices attached: {_attached}" + (_blocked > 0 ? $"; blocked: {_blocked}, see 'hotplugger status'" : "");

    public void Plugged(Slot slot) =>
        notify(new(NoticeKind.Plugged, $"{slot.Device} is plugged in", slot.Claim.Vms is [var vm, ..] ? vm.Name : null, slot.Device));

    public void Unplugged(Slot slot)
    {
        notify(new(NoticeKind.Unplugged, $"{slot.Device} is unplugged", slot.Status?.Vm, slot.Device));
        Count(slot.Status, -1);
    }

    public void Attached(Guest guest, NamedDevice device, string? remark) =>
        notify(new(NoticeKind.Attached, $"Attached {device} to {guest.Name}" + (remark is null ? "" : $"; {remark}"), guest.Name, device));

    public void Detached(Guest guest, NamedDevice device, string? cause = null) =>
        notify(new(NoticeKind.Detached, $"Detached {device} from {guest.Name}" + (cause is null ? "" : $": {cause}"), guest.Name, device));

    public void Warn(string message) => notify(new(NoticeKind.Warning, message));

    public void Update(Slot slot)
    {
        var status = DeviceStatus.Of(slot);
        if (status == slot.Status) return;
        Count(slot.Status, -1);
        Count(slot.Status = status, 1);
        if (status.IsBlocked) notify(new(NoticeKind.Blocked, $"Cannot attach {slot.Device} to {status.Vm}: {status.Reason}", status.Vm, slot.Device));
        else if (status.State == DeviceState.Waiting) notify(new(NoticeKind.Waiting, $"{slot.Device} waits: {status.Reason}", status.Vm, slot.Device));
    }

    /// <summary>Call it before the guest's record takes the new state.</summary>
    public void Changing(Guest guest, VmView view)
    {
        _running += (view.State == VmState.Running ? 1 : 0) - (guest.State == VmState.Running ? 1 : 0);
        var kind = view.State switch { VmState.Running => NoticeKind.VmRunning, _ when view.IsFault => NoticeKind.VmUnreachable, _ => NoticeKind.VmOff };
        notify(new(kind, $"{guest.Name} {view.Reason ?? "is running"}", guest.Name));
    }

    public void Retired(Guest guest) => _running -= guest.State == VmState.Running ? 1 : 0;

    public void WarnOfPorts(Configuration config, Topology topology)
    {
        List<Notice> warnings = topology.Buses.Count == 0
            ? [new(NoticeKind.Warning, $"Waiting for USB: {PortWarnings.NoUsb}")]
            : [.. PortWarnings.Of(config, topology).Select(warning => new Notice(NoticeKind.Warning, $"For now, {warning.Problem.Message}", warning.Vm.Name))];
        foreach (var warning in warnings.Where(warning => !_warned.Contains(warning.Message))) notify(warning);
        _warned = [.. warnings.Select(warning => warning.Message)];
    }

    private void Count(DeviceStatus? status, int change)
    {
        if (status?.State == DeviceState.Attached) _attached += change;
        if (status?.IsBlocked == true) _blocked += change;
    }
}
