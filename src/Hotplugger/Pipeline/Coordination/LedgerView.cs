using Hotplugger.Config;
using Hotplugger.Pipeline.Attaching;
using Hotplugger.Pipeline.Deciding;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Pipeline.Ports;
using Hotplugger.Usb;
using Hotplugger.Usb.Wiring;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline.Coordination;

/// <param name="Requests">For work that needs its connection.</param>
internal sealed record SeenVm(VmConfig Config, Readiness Readiness, IReadOnlyList<string> Remarks, VmRequests Requests)
{
    public string Name => Config.Name;

    /// <summary>It must run, and has been off for too long.</summary>
    public bool IsOverdue { get; init; }
}

internal enum Custody
{
    Host,

    /// <summary>It is kept from the host, and no VM reads it.</summary>
    Reserved,
    Vm,
    Between,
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

    public bool IsInRunningGuest { get; init; }

    public bool HasOwner => Ownership.Vms.Count > 0;

    /// <summary>Passes over empty ports.</summary>
    public static List<SeenDevice> On(IEnumerable<PortState> ports, Scene scene, TimeSpan now)
    {
        List<SeenDevice> seen = [];
        foreach (var port in ports)
        {
            if (port.Device is { } device)
            {
                var status = device.Status ?? DeviceStatus.Of(port, device, scene);
                var vm = port.Guest is { Stage: Stage.Working } guest ? scene[guest.Vm] : null;
                int reconnects = port.History.Reconnects.CountLately(now);
                var one = new SeenDevice(
                    device.Named,
                    status,
                    port.Wanted.Ownership,
                    CustodyOf(port),
                    reconnects,
                    vm?.ProcessId
                );
                seen.Add(one with { IsInRunningGuest = vm?.Readiness is Readiness.Ready });
            }
        }

        return seen;
    }

    private static Custody CustodyOf(PortState port) =>
        port switch
        {
            { Guest.Stage: Stage.Working } => Custody.Vm,
            { Guest: not null } or { Running.IsEmpty: false } => Custody.Between,
            { Device.IsOwed: true } => port.Claim.Hold == Hold.Held ? Custody.Reserved : Custody.Between,
            _ => Custody.Host,
        };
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
    public static SeenSwitch? Of(CoreState state, TimeSpan now)
    {
        var scene = state.Ledger.Scene;
        if (scene.Config.Switch is not { } config)
        {
            return null;
        }

        var devices = SeenDevice.On(state.Ledger.Switched, scene, now);
        return new SeenSwitch(
            config,
            state.Switch.Place ?? SwitchConfig.Host,
            scene.Matcher.SwitchPorts,
            devices,
            scene.Topology
        );
    }
}

/// <summary>What those who follow the coordinator are told when it has nothing to do.</summary>
/// <param name="Summary">One line.</param>
internal sealed record AtRest(Configuration Config, Overrides Overrides, SeenSwitch? Switch, string Summary)
{
    public static AtRest Of(CoreState state, TimeSpan now)
    {
        var (scene, _, index) = state.Ledger;
        int running = scene.Vms.Values.Count(vm => vm.Readiness.Answers);
        string ending = index.Blocked > 0 ? $"; blocked: {index.Blocked}, see 'hotplugger status'" : "";
        string summary =
            $"VMs running: {running} of {scene.Config.Vms.Count}; devices attached: {index.Attached}{ending}";
        return new AtRest(scene.Config, scene.Matcher.InForce, SeenSwitch.Of(state, now), summary);
    }
}

/// <summary>The ledger at one moment, for those outside the pipeline.</summary>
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
    public static LedgerView Of(
        CoreState state,
        Func<VmConfig, VmRequests> requestsOf,
        IReadOnlyList<MissingDevice> missing,
        TimeSpan now
    )
    {
        var scene = state.Ledger.Scene;
        var vms = scene.Config.Vms.Select(vm => new SeenVm(vm, scene[vm].Readiness, scene[vm].Remarks, requestsOf(vm))
        {
            IsOverdue = scene[vm].BrieflyOffUntil <= now,
        });
        var waits = scene.StuckLanes.SelectMany(lane => DeviceStatus.WaitsFor(lane, state.Ledger));
        return new LedgerView(
            scene.Config,
            scene.Topology,
            scene.Matcher,
            [.. vms],
            SeenDevice.On(state.Ledger.Ports, scene, now),
            [.. waits.OrderBy(wait => wait.Port, UsbPort.TreeOrder)],
            SeenSwitch.Of(state, now),
            missing
        );
    }

    /// <summary>The devices in a socket, on either half and behind hubs.</summary>
    public List<SeenDevice> Below(UsbPort port) =>
        [.. Devices.Where(device => Topology.Covering(device.Port).Contains(port))];
}
