using System.Text.Json;
using System.Text.Json.Serialization;
using System.Text.Json.Serialization.Metadata;
using Hotplugger.Config;
using Hotplugger.Control.Varlink;
using Hotplugger.Pipeline;
using Hotplugger.Pipeline.Ports;
using Hotplugger.Vms;

namespace Hotplugger.Control;

internal static class ControlSocket
{
    public const string Folder = "/run/hotplugger";
    public const string Path = $"{Folder}/{DaemonInterface.Name}";
    public const string Group = "hotplugger";
}

/// <summary>A method as the daemon and the verbs both know it.</summary>
/// <param name="Name">With its interface.</param>
/// <param name="Needs">Who may call it.</param>
internal sealed record VarlinkMethod<TParameters, TReply>(string Name, Access Needs);

/// <summary>The methods of <c>io.hotplugger.Daemon.varlink</c>.</summary>
internal static class DaemonInterface
{
    public const string Name = "io.hotplugger.Daemon";

    public static readonly VarlinkMethod<NoParameters, StatusReply> GetStatus = new($"{Name}.GetStatus", Access.Read);
    public static readonly VarlinkMethod<PortParameters, PortReply> GetPort = new($"{Name}.GetPort", Access.Read);
    public static readonly VarlinkMethod<NoParameters, SocketsReply> ListSockets = new(
        $"{Name}.ListSockets",
        Access.Read
    );
    public static readonly VarlinkMethod<NoParameters, DiagnosisReply> Diagnose = new($"{Name}.Diagnose", Access.Read);
    public static readonly VarlinkMethod<NoParameters, EventReply> Follow = new($"{Name}.Follow", Access.Read);
    public static readonly VarlinkMethod<AttachParameters, DevicesReply> Attach = new($"{Name}.Attach", Access.Change);
    public static readonly VarlinkMethod<DetachParameters, DevicesReply> Detach = new($"{Name}.Detach", Access.Change);
    public static readonly VarlinkMethod<ResetParameters, DevicesReply> Reset = new($"{Name}.Reset", Access.Change);
    public static readonly VarlinkMethod<SwitchParameters, SwitchReply> Switch = new($"{Name}.Switch", Access.Change);
    public static readonly VarlinkMethod<ReplugParameters, ReplugReply> Replug = new($"{Name}.Replug", Access.Change);
    public static readonly VarlinkMethod<ReloadParameters, ReloadReply> Reload = new($"{Name}.Reload", Access.Change);
    public static readonly VarlinkMethod<QmpParameters, QmpPassedReply> Qmp = new($"{Name}.Qmp", Access.Root);
    public static readonly VarlinkMethod<NoParameters, DevicesReply> PrepareForSleep = new(
        $"{Name}.PrepareForSleep",
        Access.Root
    );
}

/// <summary>The methods of <c>org.varlink.service.varlink</c>.</summary>
internal static class ServiceInterface
{
    public const string Name = "org.varlink.service";

    public static readonly VarlinkMethod<NoParameters, InfoReply> GetInfo = new($"{Name}.GetInfo", Access.Read);
    public static readonly VarlinkMethod<InterfaceParameters, DescriptionReply> GetInterfaceDescription = new(
        $"{Name}.GetInterfaceDescription",
        Access.Read
    );
}

[JsonSourceGenerationOptions(
    GenerationMode = JsonSourceGenerationMode.Metadata,
    PropertyNamingPolicy = JsonKnownNamingPolicy.SnakeCaseLower,
    RespectNullableAnnotations = true,
    RespectRequiredConstructorParameters = true,
    Converters = [
        typeof(WordConverter<ReportedState>),
        typeof(WordConverter<VmState>),
        typeof(WordConverter<ReadinessWord>),
        typeof(WordConverter<Level>),
        typeof(WordConverter<NoticeKind>),
    ]
)]
[JsonSerializable(typeof(VarlinkRequest))]
[JsonSerializable(typeof(VarlinkReply))]
[JsonSerializable(typeof(ErrorDetails))]
[JsonSerializable(typeof(NoParameters))]
[JsonSerializable(typeof(PortParameters))]
[JsonSerializable(typeof(AttachParameters))]
[JsonSerializable(typeof(DetachParameters))]
[JsonSerializable(typeof(ResetParameters))]
[JsonSerializable(typeof(ReplugParameters))]
[JsonSerializable(typeof(ReplugReply))]
[JsonSerializable(typeof(ReloadParameters))]
[JsonSerializable(typeof(SwitchParameters))]
[JsonSerializable(typeof(SwitchReply))]
[JsonSerializable(typeof(QmpParameters))]
[JsonSerializable(typeof(InterfaceParameters))]
[JsonSerializable(typeof(StatusReply))]
[JsonSerializable(typeof(PortReply))]
[JsonSerializable(typeof(SocketsReply))]
[JsonSerializable(typeof(DiagnosisReply))]
[JsonSerializable(typeof(EventReply))]
[JsonSerializable(typeof(DevicesReply))]
[JsonSerializable(typeof(ReloadReply))]
[JsonSerializable(typeof(QmpPassedReply))]
[JsonSerializable(typeof(InfoReply))]
[JsonSerializable(typeof(DescriptionReply))]
[JsonSerializable(typeof(Dictionary<string, JsonElement>))]
internal sealed partial class PublicJson : JsonSerializerContext
{
    public static JsonTypeInfo<T> TypeOf<T>() => (JsonTypeInfo<T>)Default.Options.GetTypeInfo(typeof(T));

    public static JsonElement ToElement<T>(T value) => JsonSerializer.SerializeToElement(value, TypeOf<T>());

    /// <exception cref="JsonException">It has another shape.</exception>
    public static T Read<T>(JsonElement json) =>
        json.Deserialize(TypeOf<T>()) ?? throw new JsonException("It is null.");
}
