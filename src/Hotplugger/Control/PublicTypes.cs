using System.Text.Json;
using System.Text.Json.Serialization;
using Hotplugger.Pipeline;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Pipeline.Ports;
using Hotplugger.Usb;
using Hotplugger.Usb.Naming;
using Hotplugger.Vms;

namespace Hotplugger.Control;

// These records are the JSON of the control socket and of the verbs, and a test holds them to
// io.hotplugger.Daemon.varlink, which explains each member. Members may be added, never removed or renamed.

internal sealed record DeviceInfo(
    string Port,
    string Kernel,
    int Number,
    string Id,
    string Name,
    string Manufacturer,
    string Product,
    string Serial,
    double Speed,
    bool Hub,
    bool BuiltIn
)
{
    public static DeviceInfo Of(NamedDevice device) => Of(device.Usb, device.Port);

    public static DeviceInfo Of(UsbDevice device, string port) =>
        new(
            port,
            device.Port.ToString(),
            device.Key.Number,
            device.Id,
            device.Name,
            device.Manufacturer,
            device.Product,
            device.Serial,
            device.Speed,
            device.IsHub,
            device.IsBuiltIn
        );
}

internal sealed record DeviceStatusInfo(
    DeviceInfo Device,
    ReportedState State,
    string? Vm,
    string? Reason,
    string Rule,
    int Reconnects
);

internal sealed record VmInfo(
    string Name,
    string Address,
    VmState State,
    string? Reason,
    ReadinessWord Readiness,
    IReadOnlyList<string> Remarks,
    bool Fault
);

internal sealed record OverrideInfo(string Port, string? Vm = null);

internal sealed record OverridesInfo(IReadOnlyList<OverrideInfo> Ports, IReadOnlyList<string> DetachedVms)
{
    public static OverridesInfo Of(Overrides overrides) =>
        new(
            [.. overrides.Ports.Select(manual => new OverrideInfo(manual.Port.Text, manual.Vm))],
            overrides.DetachedVms
        );

    public Overrides ToOverrides()
    {
        var ports = new List<Override>();
        foreach (var entry in Ports)
        {
            if (PortName.Parse(entry.Port, out _) is { } name)
            {
                ports.Add(new Override(name, entry.Vm));
            }
        }

        return new Overrides(ports, DetachedVms);
    }
}

internal sealed record WaitInfo(string Port, string Reason);

internal sealed record MissingInfo(string Vm, string Rule, string? LastSeen)
{
    public override string ToString() => $"{Vm} {Phrase()}";

    /// <summary>It follows the VM's name.</summary>
    public string Phrase()
    {
        string seen = LastSeen is null ? "not seen since the daemon started" : $"last seen {LastSeen}";
        return $"is missing a required device, {Rule}; {seen}";
    }
}

internal sealed record ControllerInfo(string Name, int Usb, int Ports, int Free);

internal sealed record SwitchInfo(
    string Position,
    IReadOnlyList<string> Ports,
    IReadOnlyList<string> Between,
    string? Hotkey,
    string? HotkeyProblem,
    bool Moved
);

internal sealed record HalfInfo(string Name, string Kernel, string? Devpath);

internal sealed record SocketInfo(
    string Name,
    IReadOnlyList<HalfInfo> Halves,
    string? Owner,
    ReportedState? State,
    IReadOnlyList<DeviceInfo> Devices,
    IReadOnlyList<SocketInfo> Sockets,
    bool Unpaired
);

internal enum Level
{
    Ok,
    Warning,
    Fault,
}

/// <summary>One line of the doctor's report.</summary>
internal sealed record Finding(
    Level Level,
    string Subject,
    string Message,
    [property: JsonIgnore(Condition = JsonIgnoreCondition.WhenWritingNull)]
        IReadOnlyList<ControllerInfo>? Controllers = null
);

internal sealed record EventInfo(string Time, NoticeKind Event, string Message, string? Vm, DeviceInfo? Device);

internal sealed record NoParameters;

internal sealed record PortParameters(string Port);

internal sealed record AttachParameters(
    string Vm,
    string? Port = null,
    IReadOnlyList<string>? Ports = null,
    bool? Force = null
);

internal sealed record DetachParameters(
    string? Port = null,
    string? Vm = null,
    IReadOnlyList<string>? Ports = null,
    bool? Force = null
);

internal sealed record ResetParameters(string? Port = null, bool? Force = null, string? Vm = null);

internal sealed record ReplugParameters(string Port, bool? Force = null, bool? Power = null);

internal sealed record ReloadParameters(bool? Force = null);

internal sealed record SwitchParameters(string? Vm = null);

internal sealed record QmpParameters(string Vm, string Command, JsonElement? Arguments = null);

internal sealed record StatusReply(
    string Config,
    IReadOnlyList<string> Problems,
    IReadOnlyList<VmInfo> Vms,
    IReadOnlyList<DeviceStatusInfo> Devices,
    OverridesInfo Overrides,
    IReadOnlyList<WaitInfo> Waits,
    SwitchInfo? Switch,
    IReadOnlyList<MissingInfo> Missing,
    IReadOnlyList<Finding> Findings
)
{
    /// <summary>The moves by hand, and the switch as if it had been asked to where it is.</summary>
    public Intent ToIntent() =>
        new(Overrides.ToOverrides(), Switch is { Moved: true } ? new SwitchPosition(Switch.Position) : null);
}

internal sealed record PortReply(
    string Port,
    IReadOnlyList<string> Vms,
    string Rule,
    IReadOnlyList<DeviceStatusInfo> Devices,
    IReadOnlyList<WaitInfo> Waits
);

internal sealed record SocketsReply(IReadOnlyList<SocketInfo> Sockets);

internal sealed record DiagnosisReply(string Config, IReadOnlyList<Finding> Findings);

internal sealed record EventReply(
    [property: JsonIgnore(Condition = JsonIgnoreCondition.WhenWritingNull)] EventInfo? Event = null
);

internal sealed record DevicesReply(IReadOnlyList<DeviceStatusInfo> Devices);

internal sealed record ReplugReply(IReadOnlyList<DeviceStatusInfo> Devices, bool? CutsPower);

internal sealed record SwitchReply(string Position, IReadOnlyList<DeviceStatusInfo> Devices, string? HotkeyProblem);

internal sealed record ReloadReply(string Config, IReadOnlyList<string> Problems);

internal sealed record QmpPassedReply(JsonElement Reply);

internal sealed record InfoReply(
    string Vendor,
    string Product,
    string Version,
    string Url,
    IReadOnlyList<string> Interfaces
);

internal sealed record InterfaceParameters(string Interface);

internal sealed record DescriptionReply(string Description);
