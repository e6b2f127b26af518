using System.Text.Json;
using System.Text.Json.Serialization;
using Hotplugger.Config;
using Hotplugger.Control;

namespace Hotplugger.Cli.Reporting;

// The JSON of "hotplugger report". Later releases must go on reading it, so a member that is added needs a default.

/// <param name="Status">As <c>status --json</c> prints it.</param>
/// <param name="Unread">What could not be read, and why.</param>
internal sealed record BugReport(
    int Format,
    Dictionary<string, string> Versions,
    ReportedConfig Config,
    JsonElement? Status,
    IReadOnlyList<Finding> Doctor,
    IReadOnlyList<ReportedVm> Vms,
    ReportedUsb Usb,
    IReadOnlyList<string> Journal,
    IReadOnlyList<string> Unread
)
{
    public const int CurrentFormat = 1;
}

/// <param name="Understood">As <c>check --json</c> prints it. Null if it does not load.</param>
/// <param name="Lines">Its text without comments, if it does not load.</param>
internal sealed record ReportedConfig(string Path, JsonElement? Understood = null, IReadOnlyList<string>? Lines = null);

internal sealed record ReportedVm(string Name, IReadOnlyList<ControllerInfo> Controllers);

internal sealed record ReportedUsb(
    IReadOnlyList<ReportedBus> Buses,
    IReadOnlyList<ReportedHub> Hubs,
    IReadOnlyList<ReportedPort> Ports,
    IReadOnlyList<ReportedDevice> Devices
);

internal sealed record ReportedBus(int Number, string Controller, int Revision, string ControllerId);

/// <param name="Kernel">The kernel's name of its port, here and below.</param>
internal sealed record ReportedHub(string Kernel, int PortCount, string Id, Guid? ContainerId = null);

internal sealed record ReportedPort(
    string Kernel,
    uint Location,
    string? Peer = null,
    string? Connector = null,
    bool Internal = false
);

/// <param name="Descriptors">In hex.</param>
/// <param name="Attributes">Those that the config's rules need.</param>
internal sealed record ReportedDevice(
    string Kernel,
    int Number,
    string Id,
    double Speed,
    string Manufacturer,
    string Product,
    string Serial,
    bool BuiltIn,
    string Descriptors,
    IReadOnlyList<ReportedInterface> Interfaces,
    Dictionary<string, string?> Attributes,
    string? ListedName = null
);

/// <param name="ReportDescriptor">In hex, for a HID interface that the host's driver has.</param>
internal sealed record ReportedInterface(int Number, string? Driver = null, string? ReportDescriptor = null);

[JsonSourceGenerationOptions(
    GenerationMode = JsonSourceGenerationMode.Metadata,
    PropertyNamingPolicy = JsonKnownNamingPolicy.SnakeCaseLower,
    RespectNullableAnnotations = true,
    RespectRequiredConstructorParameters = true,
    Converters = [typeof(WordConverter<Level>)]
)]
[JsonSerializable(typeof(BugReport))]
internal sealed partial class ReportJson : JsonSerializerContext;
