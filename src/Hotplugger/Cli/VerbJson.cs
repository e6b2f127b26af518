using System.Text.Json;
using System.Text.Json.Serialization;
using Hotplugger.Config;
using Hotplugger.Control;
using Hotplugger.Pipeline.Ports;

namespace Hotplugger.Cli;

// The JSON of the verbs that need no daemon. It is as public as that of the control socket.

internal sealed record ProblemInfo(string File, int? Line, int? Column, string Message);

internal sealed record FailureInfo(string Reason, string Message);

internal sealed record FailureOutput(FailureInfo Error);

internal sealed record CheckOutput(IReadOnlyList<ProblemInfo> Problems);

internal sealed record StatusCheckOutput(IReadOnlyList<string> Faults);

internal sealed record DoctorOutput(IReadOnlyList<Finding> Findings);

/// <param name="Event">"plugged" or "unplugged".</param>
internal sealed record MonitorOutput(string Event, string Socket, DeviceInfo Device);

/// <param name="From">A VM's name, or "host". So is the other.</param>
internal sealed record MoveInfo(DeviceInfo Device, string From, string To);

/// <param name="Changed">Whether the config was.</param>
/// <param name="Diff">The lines that go, after "- ", and those that come, after "+ ".</param>
internal sealed record AssignOutput(
    bool Changed,
    IReadOnlyList<string> Sockets,
    IReadOnlyList<DeviceStatusInfo> Devices,
    IReadOnlyList<string> Diff,
    IReadOnlyList<MoveInfo> Moves
);

internal sealed record QemuError(string Class, string Desc);

/// <summary>QEMU's reply to a command.</summary>
internal sealed record QemuAnswer(JsonElement Return, QemuError? Error);

[JsonSourceGenerationOptions(
    GenerationMode = JsonSourceGenerationMode.Metadata,
    PropertyNamingPolicy = JsonKnownNamingPolicy.SnakeCaseLower,
    Converters = [typeof(WordConverter<Level>), typeof(WordConverter<ReportedState>)]
)]
[JsonSerializable(typeof(AssignOutput))]
[JsonSerializable(typeof(CheckOutput))]
[JsonSerializable(typeof(DoctorOutput))]
[JsonSerializable(typeof(FailureOutput))]
[JsonSerializable(typeof(MonitorOutput))]
[JsonSerializable(typeof(QemuAnswer))]
[JsonSerializable(typeof(StatusCheckOutput))]
internal sealed partial class VerbJson : JsonSerializerContext;
