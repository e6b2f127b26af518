using System.Text.Json.Serialization;
using Hotplugger.Control;
using Hotplugger.Pipeline.Coordination;
using Hotplugger.Pipeline.Matching;

namespace Hotplugger.Daemon;

/// <summary>The form of <c>overrides.json</c>. Later releases must go on reading it.</summary>
/// <param name="Ports">Every override that is in force, the switch's too. Up to version 0.2.0 there was nothing else.</param>
/// <param name="ByHand">Those that were made for their port.</param>
internal sealed record IntentDocument(
    IReadOnlyList<OverrideInfo> Ports,
    IReadOnlyList<string> DetachedVms,
    IReadOnlyList<OverrideInfo>? ByHand = null,
    SwitchPosition? Switch = null
)
{
    public static IntentDocument Of(StoredIntent stored)
    {
        var inForce = OverridesInfo.Of(stored.InForce);
        var byHand = stored.Intent is { } intent ? OverridesInfo.Of(intent.ByHand).Ports : null;
        return new IntentDocument(inForce.Ports, inForce.DetachedVms, byHand, stored.Intent?.Switch);
    }

    public StoredIntent ToIntent()
    {
        var inForce = new OverridesInfo(Ports, DetachedVms).ToOverrides();
        var intent = ByHand is null ? null : new Intent(new OverridesInfo(ByHand, DetachedVms).ToOverrides(), Switch);
        return new StoredIntent(inForce, intent);
    }
}

[JsonSourceGenerationOptions(
    GenerationMode = JsonSourceGenerationMode.Metadata,
    PropertyNamingPolicy = JsonKnownNamingPolicy.SnakeCaseLower,
    IgnoreReadOnlyProperties = true,
    RespectNullableAnnotations = true,
    RespectRequiredConstructorParameters = true
)]
[JsonSerializable(typeof(IntentDocument))]
internal sealed partial class StoredJson : JsonSerializerContext;
