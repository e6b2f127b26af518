using System.Text.Json.Serialization;
using Hotplugger.Control;
using Hotplugger.Pipeline.Attaching;
using Hotplugger.Pipeline.Coordination;
using Hotplugger.Pipeline.Matching;

namespace Hotplugger.Daemon;

/// <summary>The form of <c>overrides.json</c>. Later releases must go on reading it.</summary>
/// <param name="ByHand">Null in what versions up to 0.2.0 have stored.</param>
/// <param name="Ports">Is only read, from those versions. It has the switch's sockets too.</param>
internal sealed record IntentDocument(
    IReadOnlyList<string> DetachedVms,
    IReadOnlyList<OverrideInfo>? ByHand = null,
    SwitchPosition? Switch = null,
    [property: JsonIgnore(Condition = JsonIgnoreCondition.WhenWritingNull)] IReadOnlyList<OverrideInfo>? Ports = null
)
{
    public static IntentDocument Of(Intent intent) =>
        new(intent.ByHand.DetachedVms, OverridesInfo.Of(intent.ByHand).Ports, intent.Switch);

    public StoredIntent ToIntent() =>
        new(
            new Intent(new OverridesInfo(ByHand ?? Ports ?? [], DetachedVms).ToOverrides(), Switch),
            HasSwitchByHand: ByHand is null
        );
}

// A member that is not known would be lost at the next write.
[JsonSourceGenerationOptions(
    GenerationMode = JsonSourceGenerationMode.Metadata,
    PropertyNamingPolicy = JsonKnownNamingPolicy.SnakeCaseLower,
    IgnoreReadOnlyProperties = true,
    RespectNullableAnnotations = true,
    RespectRequiredConstructorParameters = true,
    UnmappedMemberHandling = JsonUnmappedMemberHandling.Disallow
)]
[JsonSerializable(typeof(IntentDocument))]
[JsonSerializable(typeof(RememberedPorts))]
internal sealed partial class StoredJson : JsonSerializerContext;
