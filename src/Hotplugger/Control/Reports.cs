using Hotplugger.Control.Switching;
using Hotplugger.Pipeline.Records;
using Hotplugger.Usb;
using Hotplugger.Usb.Naming;
using Hotplugger.Usb.Wiring;

namespace Hotplugger.Control;

/// <summary>Questions to the ledger. They run on the coordinator's task.</summary>
internal static class Reports
{
    public static StatusReply Status(Ledger ledger, string configPath, IReadOnlyList<string> problems)
    {
        var vms = ledger
            .Config.Vms.Select(ledger.VmOf)
            .Select(vm => new VmInfo(vm.Name, vm.Config.Endpoint.ToString(), vm.State, vm.View.Reason));
        return new StatusReply(
            configPath,
            problems,
            [.. vms],
            Statuses(ledger.Devices, ledger.Now),
            OverridesInfo.Of(ledger.Overrides),
            Waits(ledger, _ => true),
            SwitchPosition.Describe(ledger)
        );
    }

    public static PortReply Port(Ledger ledger, string text)
    {
        var port = Resolve(ledger.Topology, text);
        var devices = Below(ledger, port);
        var inSocket = devices.Find(device =>
            ledger.Topology.SocketOf(device.Port) == ledger.Topology.SocketOf(port) && !device.Usb.IsHub
        );
        var ownership = inSocket?.Ownership ?? ledger.Matcher.OwnerOfEmpty(port);
        var waits = Waits(ledger, other => ledger.Topology.Covering(other).Contains(port));
        return new PortReply(
            ledger.Topology.NameOf(port),
            [.. ownership.Vms.Select(vm => vm.Name)],
            ownership.Rule,
            Statuses(devices, ledger.Now),
            waits
        );
    }

    public static List<DeviceStatusInfo> Statuses(IEnumerable<TrackedDevice> devices, TimeSpan now) =>
        [.. devices.OrderBy(device => device.Port, UsbPort.TreeOrder).Select(device => StatusOf(device, now))];

    public static List<Finding> Blocked(Ledger ledger)
    {
        var blocked = ledger.Devices.Where(device => device.Status?.IsBlocked == true);
        return
        [
            .. blocked.Select(device => new Finding(
                Level.Fault,
                device.Status?.Vm ?? "",
                $"does not get {device.Named}: {device.Status?.Reason}"
            )),
        ];
    }

    /// <summary>The devices in a socket, on either half and behind hubs.</summary>
    public static List<TrackedDevice> Below(Ledger ledger, UsbPort port) =>
        [.. ledger.Devices.Where(device => ledger.Topology.Covering(device.Port).Contains(port))];

    /// <summary>A port behind a hub that is not plugged in passes; one that its controller lacks does not.</summary>
    public static UsbPort Resolve(Topology topology, string text)
    {
        var name = PortName.Parse(text, out string problem) ?? throw VarlinkException.InvalidPort(problem);
        if (topology.Resolve(name).Port is { } port && topology.Exists(port.Ancestor(1)))
        {
            return port;
        }

        throw VarlinkException.Failed(
            $"there is no port {name}: {topology.WhyMissing(name)}; 'hotplugger ports' lists them"
        );
    }

    public static TrackedVm VmNamed(Ledger ledger, string name)
    {
        if (ledger.Config.Find(name) is { } found)
        {
            return ledger.VmOf(found);
        }

        string names =
            ledger.Config.Vms.Count == 0 ? "none" : string.Join(", ", ledger.Config.Vms.Select(vm => vm.Name));
        throw VarlinkException.NoSuchVm($"there is no VM '{PlainText.Excerpt(name)}'; the config has {names}");
    }

    private static DeviceStatusInfo StatusOf(TrackedDevice device, TimeSpan now)
    {
        var status = device.Status ?? DeviceStatus.Of(device, kernelWait: null, isHostAsleep: false);
        int reconnects = device.History.Reconnects.CountLately(now);
        string? remark =
            device.Owners.Count > 0 && OddDevices.KeepsReconnecting(reconnects)
                ? $"it has reconnected {reconnects} times in the last {Reconnects.Lately.TotalMinutes} minutes; {OddDevices.WhyItMayReconnect}"
                : null;
        return new DeviceStatusInfo(
            DeviceInfo.Of(device.Named),
            status.State,
            status.Vm,
            DeviceStatus.Join(status.Reason, remark),
            device.Ownership.Rule,
            reconnects
        );
    }

    private static List<WaitInfo> Waits(Ledger ledger, Func<UsbPort, bool> counts)
    {
        var ports = ledger.StuckLanes.SelectMany(ledger.PortsWaitingFor).Where(counts).Order(UsbPort.TreeOrder);
        return [.. ports.Select(port => new WaitInfo(ledger.Topology.NameOf(port), ledger.WaitOf(port) ?? ""))];
    }
}
