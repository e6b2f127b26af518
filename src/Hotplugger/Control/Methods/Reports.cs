using Hotplugger.Config;
using Hotplugger.Control.Varlink;
using Hotplugger.Pipeline;
using Hotplugger.Pipeline.Coordination;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Pipeline.Ports;
using Hotplugger.Usb;
using Hotplugger.Usb.Naming;

namespace Hotplugger.Control.Methods;

/// <summary>Puts a view of the ledger into the public JSON's forms.</summary>
internal static class Reports
{
    /// <param name="hotkeyProblem">Why nothing watches the hotkey, if that is so.</param>
    public static StatusReply Status(
        LedgerView view,
        string configPath,
        IReadOnlyList<string> problems,
        string? hotkeyProblem,
        IReadOnlyList<Finding> findings
    ) =>
        new(
            configPath,
            problems,
            [.. view.Vms.Select(Describe)],
            Statuses(view.Devices),
            OverridesInfo.Of(view.Matcher.Intent.ByHand),
            Waits(view, _ => true),
            view.Switch is { } seen ? Describe(seen, view.Matcher, hotkeyProblem) : null,
            [.. view.Missing.Select(Describe)],
            findings
        );

    public static PortReply Port(LedgerView view, string text)
    {
        var topology = view.Topology;
        var port = Resolve(view.Matcher, text);
        var devices = view.Below(port);
        var inSocket = devices.Find(device =>
            topology.SocketOf(device.Port) == topology.SocketOf(port) && !device.Usb.IsHub
        );
        var ownership = inSocket?.Ownership ?? view.Matcher.OwnerOfEmpty(port);
        var waits = Waits(view, other => topology.Covering(other).Contains(port));
        return new PortReply(
            topology.NameOf(port),
            [.. ownership.Vms.Select(vm => vm.Name)],
            ownership.Rule,
            Statuses(devices),
            waits
        );
    }

    public static List<DeviceStatusInfo> Statuses(IEnumerable<SeenDevice> devices) =>
        [.. devices.OrderBy(device => device.Port, UsbPort.TreeOrder).Select(StatusOf)];

    public static PortName Parse(Configuration config, string text)
    {
        var name = PortName.Parse(text, out string problem);
        if (name is null && config.FindByAnyName(text) is { } vm)
        {
            problem = $"{vm.Name} is a VM, not a port; 'detach', 'reset' and 'unassign' take it as '--vm {vm.Name}'";
        }

        return name ?? throw VarlinkException.InvalidPort(problem);
    }

    /// <summary>A port behind a hub that is not plugged in passes; one that its controller or its hub lacks does not.</summary>
    public static UsbPort Resolve(Matcher matcher, string text)
    {
        var topology = matcher.Topology;
        var name = Parse(matcher.Config, text);
        if (topology.Resolve(name).Port is { } port && topology.MayExist(port))
        {
            return port;
        }

        throw VarlinkException.Failed(
            $"there is no port {name}: {topology.WhyMissing(name)}; 'hotplugger ports' lists them",
            FailureKind.NoSuchPort
        );
    }

    public static SeenVm VmNamed(LedgerView view, string name)
    {
        var found = view.Config.FindByAnyName(name) ?? throw NoSuchVm(view.Config, name);
        return view.Vms.First(vm => vm.Name == found.Name);
    }

    public static VarlinkException NoSuchVm(Configuration config, string name)
    {
        List<string> known = [.. config.Vms.Select(vm => vm.Name)];
        string names = known.Count == 0 ? "none" : string.Join(", ", known);
        string guess = Spelling.Closest(name, known) is { } meant ? $". Did you mean '{meant}'?" : "";
        return VarlinkException.NoSuchVm($"there is no VM '{PlainText.Excerpt(name)}'; the config has {names}{guess}");
    }

    public static MissingInfo Describe(MissingDevice missing) =>
        new(missing.Vm, $"{missing.Rule}", missing.LastSeen?.ToString("yyyy-MM-ddTHH:mm:ssZ"));

    private static VmInfo Describe(SeenVm vm) =>
        new(
            vm.Name,
            vm.Config.Endpoint.ToString(),
            vm.Readiness.State,
            vm.Readiness.Why,
            vm.Readiness.Word,
            vm.Remarks,
            vm.Readiness.IsFault
        );

    private static SwitchInfo Describe(SeenSwitch seen, Matcher matcher, string? hotkeyProblem)
    {
        List<string> ports = [.. seen.Ports.Select(seen.Topology.NameOf)];
        string? hotkey = seen.Config.Hotkey == Chord.None ? null : seen.Config.Hotkey.Word();
        return new SwitchInfo(
            seen.Place,
            ports,
            matcher.Config.SwitchOrder,
            hotkey,
            hotkeyProblem,
            Moved: matcher.Intent.Switch is not null
        );
    }

    private static DeviceStatusInfo StatusOf(SeenDevice device)
    {
        string? remark =
            device.HasOwner && OddDevices.KeepsReconnecting(device.Reconnects)
                ? $"it has reconnected {device.Reconnects} times in the last {Reconnects.Lately.TotalMinutes} minutes; {OddDevices.WhyItMayReconnect}"
                : null;
        return new DeviceStatusInfo(
            DeviceInfo.Of(device.Named),
            device.Status.State,
            device.Status.Vm,
            DeviceStatus.Join(device.Status.Reason, remark),
            device.Ownership.Rule,
            device.Reconnects
        );
    }

    private static List<WaitInfo> Waits(LedgerView view, Func<UsbPort, bool> counts)
    {
        var waits = view.Waits.Where(wait => counts(wait.Port));
        return [.. waits.Select(wait => new WaitInfo(view.Topology.NameOf(wait.Port), wait.Reason))];
    }
}
