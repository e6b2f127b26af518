using System.Text.Json.Serialization;

namespace Hotplugger.Control.Varlink;

/// <summary>The parameters of every error. Each has one of them, or none.</summary>
internal sealed record ErrorDetails(
    [property: JsonIgnore(Condition = JsonIgnoreCondition.WhenWritingNull)] string? Reason = null,
    [property: JsonIgnore(Condition = JsonIgnoreCondition.WhenWritingNull)] string? Parameter = null,
    [property: JsonIgnore(Condition = JsonIgnoreCondition.WhenWritingNull)] string? Method = null,
    [property: JsonIgnore(Condition = JsonIgnoreCondition.WhenWritingNull)] string? Interface = null
);

/// <summary>An error reply.</summary>
internal sealed class VarlinkException(string error, ErrorDetails details) : Exception(details.Reason ?? error)
{
    public const string PermissionDeniedError = $"{ServiceInterface.Name}.PermissionDenied";
    public const string FailedError = $"{DaemonInterface.Name}.Failed";
    public const string InvalidPortError = $"{DaemonInterface.Name}.InvalidPort";

    public string Error => error;

    public static VarlinkException Failed(string reason) => new(FailedError, new(reason));

    public static VarlinkException InvalidPort(string reason) => new(InvalidPortError, new(reason));

    public static VarlinkException NoSuchVm(string reason) => new($"{DaemonInterface.Name}.NoSuchVm", new(reason));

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
