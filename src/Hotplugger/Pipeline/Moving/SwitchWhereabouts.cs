using Hotplugger.Config;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Pipeline.Records;
using Hotplugger.Usb;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline.Moving;

/// <summary>
/// Where the switch is. That is its position, unless it has none or <c>attach</c> has split its sockets up: then it is
/// where the keyboard goes. While that cannot be told, as with its controller gone, the last answer holds.
/// </summary>
internal sealed class SwitchWhereabouts(Ledger ledger)
{
    /// <summary>The socket that had the keyboard last.</summary>
    private UsbPort? _lead;
    private TimeSpan _arrivedAt;
    private (Matcher Of, Matcher Matcher)? _withoutPosition;

    /// <summary>Null while there is no switch, or its VMs have yet to report.</summary>
    public string? Place { get; private set; }

    public IEnumerable<TrackedDevice> Devices =>
        ledger.Devices.Where(device => !device.Usb.IsHub && ledger.Matcher.IsSwitched(device.Port));

    /// <summary>Call it once the planner has settled each change.</summary>
    public void Update()
    {
        _lead = FindLead();
        string? place = ledger.Config.Switch is null ? null : Locate() ?? Place;
        if (place != Place)
        {
            Place = place;
            _arrivedAt = ledger.Now;
        }
    }

    public SwitchFacts GatherFacts()
    {
        var vms = ledger.Config.Vms.Select(ledger.VmOf);
        var standings = vms.ToDictionary(vm => vm.Name, vm => new VmStanding(vm.Readiness, vm.ReadinessSince));
        return new SwitchFacts(ledger.Config, standings, Claimants(), _arrivedAt, ledger.Now);
    }

    private UsbPort? FindLead()
    {
        var matcher = ledger.Matcher;
        if (matcher.SwitchPorts.Count == 0)
        {
            return null;
        }

        var keyboards = Devices.Where(device => device.Usb.IsKeyboard).Select(device => (UsbPort?)device.Port);
        var last = _lead is { } known && matcher.IsSwitched(known) ? known : matcher.SwitchPorts[0];
        return keyboards.MinBy(port => (port?.Bus, port?.Route)) ?? last;
    }

    private string? Locate()
    {
        var position = ledger.Intent.Switch;
        if (_lead is not { } lead)
        {
            bool hasFallenBack = position?.Passed is not null;
            return hasFallenBack ? SwitchConfig.Host : Place ?? position?.Place ?? SwitchConfig.Host;
        }

        if (position is not null && ledger.Matcher.OverrideOf(lead) is { IsOfSwitch: true })
        {
            return position.Place;
        }

        if (ledger.DeviceAt(lead) is { Usb.IsHub: false } device)
        {
            return device.Target?.Name ?? (device.IsUndecided ? null : SwitchConfig.Host);
        }

        List<TrackedVm> owners = [.. ledger.Matcher.OwnerOfEmpty(lead).Vms.Select(ledger.VmOf)];
        if (ledger.Unread.Contains(lead) || owners.Exists(vm => vm.Readiness is Readiness.Unknown))
        {
            return null;
        }

        return owners.Find(vm => vm.IsUp)?.Name ?? SwitchConfig.Host;
    }

    private List<string> Claimants()
    {
        if (FindLead() is not { } lead)
        {
            return [];
        }

        if (_withoutPosition?.Of != ledger.Matcher)
        {
            _withoutPosition = (
                ledger.Matcher,
                new Matcher(ledger.Config, ledger.Topology, new Intent(ledger.Intent.ByHand))
            );
        }

        var matcher = _withoutPosition.Value.Matcher;
        var ownership = ledger.DeviceAt(lead) is { Usb.IsHub: false } device
            ? matcher.OwnerOf(device.Usb)
            : matcher.OwnerOfEmpty(lead);
        return [.. ownership.Vms.Select(vm => vm.Name)];
    }
}
