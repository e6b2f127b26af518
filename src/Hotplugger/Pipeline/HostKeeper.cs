using Hotplugger.Config;
using Hotplugger.Usb;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline;

/// <summary>
/// Keeps the host's side of each port as it should be: no drivers on a device in a VM or on a reserved
/// port, and drivers on everything else that the daemon has touched.
/// </summary>
internal sealed class HostKeeper(PortTable table, IUsbHost host, Announcer announcer)
{
    private readonly HashSet<UsbPort> _claimed = [];
    private readonly HashSet<UsbPort> _refused = [];
    private bool _anyReserves;

    public IEnumerable<UsbPort> Claimed => _claimed;

    public void Tend(Slot slot)
    {
        var (device, port) = (slot.Device.Usb, slot.Key.Port);
        // Whatever arrives on a claimed port is left unconfigured, also if it turns out to be the host's.
        if (_claimed.Contains(port)) slot.IsDisturbed = true;

        var reserver = Reserver(port);
        slot.IsReserved = reserver is not null && slot.Candidates.Count > 0;
        bool isStranded = slot.Holders is [var only] && only.Held[slot.Key] is { Fault: not null } dead && (dead.Stuck is not null || only.State == VmState.Stalled);
        if (slot.Holders.Count > 0 && !isStranded)
        {
            // A driver whose module had to be loaded first binds after the attach. A VM that merely
            // says it has a device that is not its own must not cost the host that device.
            if (slot is { IsDisturbed: true, Target: { } owner } && slot.Holders.Contains(owner)) host.Unbind(device, owner.Config.TakeBusy);
        }
        else if (slot.IsReserved)
        {
            slot.IsReserved = host.Unbind(device, reserver?.TakeBusy == true) is null;
            if (slot.IsReserved) slot.IsDisturbed = true;
            else table.Revisits.Add(port);
        }

        // While a device of the host's is on it, the port is the host's, so that late drivers can bind.
        Keep(port, slot.IsReserved);
        bool isHosts = !slot.IsReserved && (isStranded || slot is { Holders: [], IsGoingNowhere: true });
        if (isHosts) slot.BelongsToVms = false;
        if (isHosts && slot.IsDisturbed)
        {
            if (host.GiveBack(device, slot.WasLetGo && !isStranded)) slot.IsDisturbed = false;
            else table.Revisits.Add(port);
        }

        // At once, as a hub's first device can be enumerated a tenth of a second after the hub's driver binds.
        if (device.IsHub) TendEmptyPorts(port);
    }

    public void Vacated(Slot slot)
    {
        var port = slot.Key.Port;
        if (slot.Device.Usb.IsHub) foreach (var below in _claimed.Where(port.Contains).ToList()) Keep(below, false);
        Keep(port, Reserver(port) is not null && (port.Depth == 1 ? table.Topology.BusOf(port) is not null : table.SlotAt(port.Parent) is not null));
    }

    /// <summary>For when what is reserved may have changed. Ports with a device are left to <see cref="Tend"/>.</summary>
    public void TendEmptyPorts()
    {
        _anyReserves = table.Config.Vms.Any(vm => vm.Reserve != Reserve.Never);
        foreach (var port in _claimed.Where(port => table.SlotAt(port) is null && (Reserver(port) is null || table.Topology.BusOf(port) is null)).ToList())
            Keep(port, false);
        if (!_anyReserves) return;
        foreach (var hub in table.Topology.Buses.Select(bus => new UsbPort(bus.Number)).Concat(table.Slots.Where(slot => slot.Device.Usb.IsHub).Select(slot => slot.Key.Port)))
            TendEmptyPorts(hub);
    }

    /// <summary>For a daemon that stops for good: what no VM has goes back to the host.</summary>
    public void ReleaseAll()
    {
        foreach (var port in _claimed.ToList()) Keep(port, false);
        foreach (var slot in table.Slots.Where(slot => slot.Status?.State != DeviceState.Attached && (slot.IsDisturbed || slot.Holders.Count > 0)))
            host.GiveBack(slot.Device.Usb, isInNoVm: false);
    }

    private void TendEmptyPorts(UsbPort hub)
    {
        if (!_anyReserves) return;
        foreach (var port in table.Topology.PortsOf(hub).Where(port => table.SlotAt(port) is null))
            Keep(port, Reserver(port) is not null);
    }

    private VmConfig? Reserver(UsbPort port) => !_anyReserves ? null : table.Claims.Listing(port).FirstOrDefault(vm =>
        vm.Reserve == Reserve.Always || (vm.Reserve == Reserve.Running && table.GuestOf(vm).IsUp));

    private void Keep(UsbPort port, bool claimed)
    {
        if (!claimed)
        {
            _refused.Remove(port);
            if (!_claimed.Remove(port)) return;
            host.Release(port);
            table.Released(port);
        }
        else if (host.Claim(port) is not { } problem) _claimed.Add(port);
        else if (_refused.Add(port)) announcer.Warn($"Cannot reserve {table.Topology.NameOf(port)} ({problem}); host drivers will bind there before they are taken off");
    }
}
