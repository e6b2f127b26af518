using Hotplugger.Config;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Pipeline.Moving;
using Hotplugger.Pipeline.Records;
using Hotplugger.Usb;
using Hotplugger.Usb.Wiring;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline.Coordination;

/// <param name="Requests">For work that needs its connection.</param>
internal sealed record SeenVm(VmConfig Config, Readiness Readiness, IReadOnlyList<string> Remarks, VmRequests Requests)
{
    public string Name => Config.Name;
}

/// <param name="Reconnects">How often it has left and come back lately.</param>
/// <param name="Qemu">The process that has it, if it works in a VM.</param>
internal sealed record SeenDevice(
    NamedDevice Named,
    DeviceStatus Status,
    Ownership Ownership,
    Custody Custody,
    int Reconnects,
    int? Qemu
)
{
    public UsbDevice Usb => Named.Usb;

    public UsbPort Port => Usb.Port;

    public bool HasOwner => Ownership.Vms.Count > 0;

    public static SeenDevice Of(TrackedDevice device, Ledger ledger) =>
        new(
            device.Named,
            device.Status ?? ledger.StatusOf(device),
            device.Ownership,
            device.State.Custody,
            device.History.Reconnects.CountLately(ledger.Now),
            device.State.Custody == Custody.InVm ? device.State.Holder?.ProcessId : null
        );
}

/// <param name="Place">A VM's name, or "host".</param>
/// <param name="Ports">Those whose controller is there.</param>
internal sealed record SeenSwitch(
    SwitchConfig Config,
    string Place,
    IReadOnlyList<UsbPort> Ports,
    IReadOnlyList<SeenDevice> Devices,
    Topology Topology
)
{
    /// <summary>Null if the config has no switch.</summary>
    public static SeenSwitch? Of(SwitchWhereabouts whereabouts, Ledger ledger)
    {
        if (ledger.Config.Switch is not { } config)
        {
            return null;
        }

        List<SeenDevice> devices = [.. whereabouts.Devices.Select(device => SeenDevice.Of(device, ledger))];
        return new SeenSwitch(
            config,
            whereabouts.Place ?? SwitchConfig.Host,
            ledger.Matcher.SwitchPorts,
            devices,
            ledger.Topology
        );
    }
}

/// <summary>What those who follow the coordinator are told when it has nothing to do.</summary>
/// <param name="Summary">One line.</param>
internal sealed record AtRest(Configuration Config, Overrides Overrides, SeenSwitch? Switch, string Summary);

/// <summary>A port that waits for the kernel.</summary>
internal sealed record KernelWait(UsbPort Port, string Reason);

/// <summary>The ledger at one moment, for those outside the pipeline. Nothing in it leads back to the ledger.</summary>
/// <param name="Vms">In the config's order.</param>
/// <param name="Devices">In the order of the tree.</param>
internal sealed record LedgerView(
    Configuration Config,
    Topology Topology,
    Matcher Matcher,
    IReadOnlyList<SeenVm> Vms,
    IReadOnlyList<SeenDevice> Devices,
    IReadOnlyList<KernelWait> Waits,
    SeenSwitch? Switch,
    IReadOnlyList<MissingDevice> Missing
)
{
    public static LedgerView Of(Ledger ledger, SwitchWhereabouts whereabouts, IReadOnlyList<MissingDevice> missing)
    {
        var vms = ledger
            .Config.Vms.Select(ledger.VmOf)
            .Select(vm => new SeenVm(vm.Config, vm.Readiness, vm.Remarks, vm.Requests));
        var devices = ledger.Devices.OrderBy(device => device.Port, UsbPort.TreeOrder);
        var waiting = ledger.StuckLanes.SelectMany(ledger.PortsWaitingFor).Order(UsbPort.TreeOrder);
        return new LedgerView(
            ledger.Config,
            ledger.Topology,
            ledger.Matcher,
            [.. vms],
            [.. devices.Select(device => SeenDevice.Of(device, ledger))],
            [.. waiting.Select(port => new KernelWait(port, ledger.WaitOf(port) ?? ""))],
            SeenSwitch.Of(whereabouts, ledger),
            missing
        );
    }

    /// <summary>The devices in a socket, on either half and behind hubs.</summary>
    public List<SeenDevice> Below(UsbPort port) =>
        [.. Devices.Where(device => Topology.Covering(device.Port).Contains(port))];
}
