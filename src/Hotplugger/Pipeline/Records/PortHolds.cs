using Hotplugger.Config;
using Hotplugger.Usb;

namespace Hotplugger.Pipeline.Records;

/// <summary>The reasons for keeping the host's drivers off a port.</summary>
internal enum HoldCause
{
    /// <summary>Its device disconnects when its host driver is taken off.</summary>
    Pad,

    /// <summary>Its device was in a VM when the host went to sleep: see <see cref="HostSleep"/>.</summary>
    Sleep,

    /// <summary>Its device is on its way from one VM to the next, so no host driver has to bind and come off again.</summary>
    Switch,

    /// <summary>The VM's <c>reserve</c> asks for it.</summary>
    Config,
}

internal sealed record PortHold(HoldCause Cause, TrackedVm For);

/// <summary>Says why the host's drivers are to be kept off a port. Some holds follow from the ledger, and some outlast their device.</summary>
internal sealed class PortHolds(Ledger ledger)
{
    private readonly Dictionary<(UsbPort Port, HoldCause Cause), PortHold> _kept = [];

    /// <summary>The first that applies, or null.</summary>
    public PortHold? On(UsbPort port) =>
        Kept(port, HoldCause.Pad) ?? Kept(port, HoldCause.Sleep) ?? BySwitch(port) ?? ByConfig(port);

    /// <summary>Null also while its VM does not run.</summary>
    public PortHold? Kept(UsbPort port, HoldCause cause) =>
        _kept.GetValueOrDefault((port, cause)) is { For: { IsUp: true, IsRetiring: false } } hold ? hold : null;

    /// <summary>It lasts until it is ended, also while the port is empty.</summary>
    public void Keep(UsbPort port, PortHold hold) => _kept[(port, hold.Cause)] = hold;

    public void End(UsbPort port, HoldCause cause) => _kept.Remove((port, cause));

    public void EndAll(HoldCause cause)
    {
        foreach (var key in _kept.Keys.Where(key => key.Cause == cause).ToList())
        {
            _kept.Remove(key);
        }
    }

    /// <summary>The ports whose hold can begin or end with this VM, even if they are empty.</summary>
    public IEnumerable<UsbPort> DependingOn(TrackedVm vm)
    {
        var kept = _kept.Where(entry => entry.Value.For == vm).Select(entry => entry.Key.Port);
        return vm.Config.Reserve == Reserve.Running ? kept.Concat(ledger.Matcher.PortsListedBy(vm.Config)) : kept;
    }

    private PortHold? BySwitch(UsbPort port) =>
        ledger.DeviceAt(port) is { Target: { } target, IsGoingNowhere: false } && ledger.Matcher.IsSwitched(port)
            ? new PortHold(HoldCause.Switch, target)
            : null;

    private PortHold? ByConfig(UsbPort port)
    {
        if (!ledger.Config.HasReserve)
        {
            return null;
        }

        var listing = ledger.Matcher.VmsListing(port).Select(ledger.VmOf);
        var vm = listing.FirstOrDefault(one =>
            one.Config.Reserve == Reserve.Always || (one.Config.Reserve == Reserve.Running && one.IsUp)
        );
        return vm is null ? null : new PortHold(HoldCause.Config, vm);
    }
}
