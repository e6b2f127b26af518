using System.Text.Json.Serialization;
using Hotplugger.Config;
using Hotplugger.Pipeline;

namespace Hotplugger.Control.Varlink;

/// <summary>The parameters of every error. Each has one of them, or none. A failure may add its kind.</summary>
internal sealed record ErrorDetails(
    [property: JsonIgnore(Condition = JsonIgnoreCondition.WhenWritingNull)] string? Reason = null,
    [property: JsonIgnore(Condition = JsonIgnoreCondition.WhenWritingNull)] string? Parameter = null,
    [property: JsonIgnore(Condition = JsonIgnoreCondition.WhenWritingNull)] string? Method = null,
    [property: JsonIgnore(Condition = JsonIgnoreCondition.WhenWritingNull)] string? Interface = null,
    [property: JsonIgnore(Condition = JsonIgnoreCondition.WhenWritingNull)] string? Kind = null
);

/// <summary>An error reply.</summary>
internal sealed class VarlinkException(string error, ErrorDetails details) : Exception(details.Reason ?? error)
{
    private const string PermissionDeniedError = $"{ServiceInterface.Name}.PermissionDenied";
    private const string FailedError = $"{DaemonInterface.Name}.Failed";
    private const string InvalidPortError = $"{DaemonInterface.Name}.InvalidPort";
    private const string NoSuchVmError = $"{DaemonInterface.Name}.NoSuchVm";

    public FailureKind Kind =>
        error switch
        {
            PermissionDeniedError => FailureKind.PermissionDenied,
            InvalidPortError => FailureKind.InvalidPort,
            NoSuchVmError => FailureKind.NoSuchVm,
            _ => Enum.GetValues<FailureKind>().FirstOrDefault(kind => kind.Word() == details.Kind),
        };

    public static VarlinkException Failed(string reason, FailureKind kind = FailureKind.Failed) =>
        new(FailedError, new(reason, Kind: kind.Word()));

    public static VarlinkException InvalidPort(string reason) => new(InvalidPortError, new(reason));

    public static VarlinkException NoSuchVm(string reason) => new(NoSuchVmError, new(reason));

    public static VarlinkException InvalidParameter(string name) =>
        new($"{ServiceInterface.Name}.InvalidParameter", new(Parameter: name));

    public static VarlinkException MethodNotFound(string name) =>
        new($"{ServiceInterface.Name}.MethodNotFound", new(Method: name));

    public static VarlinkException InterfaceNotFound(string name) =>
        new($"{ServiceInterface.Name}.InterfaceNotFound", new(Interface: name));

    public static VarlinkException PermissionDenied() => new(PermissionDeniedError, new());

    public static VarlinkException ExpectedMore() => new($"{ServiceInterface.Name}.ExpectedMore", new());

    public VarlinkReply ToReply() => new(PublicJson.ToElement(details), error);
}
