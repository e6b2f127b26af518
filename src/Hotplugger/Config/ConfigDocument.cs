using System.Text.Json.Serialization;

namespace Hotplugger.Config;

/// <summary>A config as it was understood. JSON is YAML, so it loads as a config that means the same.</summary>
internal sealed record ConfigDocument(Dictionary<string, VmDocument> VirtualMachines, SwitchDocument? Switch)
{
    public static ConfigDocument Of(Configuration config) =>
        new(config.Vms.ToDictionary(vm => vm.Name, VmDocument.Of), SwitchDocument.Of(config.Switch));

    /// <summary>Two configs mean the same if this is the same.</summary>
    public static string Meaning(Configuration config) => Json.Format(Of(config), ConfigJson.Default.ConfigDocument);

    /// <summary>Text in the quotes that JSON and YAML share.</summary>
    public static string Quote(string text) => Json.Format(text, ConfigJson.Default.String);
}

internal sealed record SwitchDocument(IReadOnlyList<string> Ports, IReadOnlyList<string>? Between, string? Hotkey)
{
    public static SwitchDocument? Of(SwitchConfig? block) =>
        block is null
            ? null
            : new(
                [.. block.Ports.Select(entry => entry.Name.Text)],
                block.Between.Count > 0 ? block.Between : null,
                block.Hotkey == Chord.None ? null : block.Hotkey.Word()
            );
}

internal sealed record VmDocument(
    string? Socket,
    string? Libvirt,
    int? Proxmox,
    string? User,
    IReadOnlyList<string> Ports,
    IReadOnlyList<RuleDocument> Devices,
    IReadOnlyList<RuleDocument> Exclude,
    IReadOnlyList<string> Hubs,
    double Delay,
    string Reserve,
    bool TakeBusy,
    string GuestReset,
    IReadOnlyList<RuleDocument>? Quirks,
    bool? ColdPlug,
    string? LibvirtSocket = null,
    IReadOnlyList<RuleDocument>? Required = null,
    bool? MustRun = null
)
{
    public static VmDocument Of(VmConfig vm) =>
        new(
            vm.Endpoint.Socket,
            vm.Endpoint.Domain,
            vm.Endpoint.ProxmoxId,
            vm.User,
            [.. vm.Ports.Select(entry => entry.Name.Text)],
            [.. vm.Devices.Select(RuleDocument.Of)],
            [.. vm.Exclude.Select(RuleDocument.Of)],
            vm.Hubs,
            vm.Delay.TotalSeconds,
            vm.Reserve.Word(),
            vm.TakeBusy,
            vm.GuestReset.Word(),
            vm.Quirks.Count > 0 ? [.. vm.Quirks.Select(RuleDocument.Of)] : null,
            vm.ColdPlug ? true : null,
            vm.Endpoint.LibvirtSocket,
            vm.Required.Count > 0 ? [.. vm.Required.Select(RuleDocument.Of)] : null,
            vm.MustRun ? true : null
        );
}

internal sealed record RuleDocument(
    string? Port,
    string? Id,
    string? Serial,
    string? Manufacturer,
    string? Product,
    string? Class,
    Dictionary<string, string>? Attr,
    string? GuestReset = null,
    double? Delay = null,
    bool? TakeBusy = null,
    IReadOnlyList<RuleDocument>? Except = null
)
{
    public static RuleDocument Of(Quirk quirk) =>
        Of(quirk.Rule) with
        {
            GuestReset = quirk.GuestReset?.Word(),
            Delay = quirk.Delay?.TotalSeconds,
            TakeBusy = quirk.TakeBusy,
        };

    public static RuleDocument Of(Rule rule)
    {
        var attributes = rule.Attributes.Count > 0 ? rule.Attributes.ToDictionary() : null;
        return new(rule.Port, rule.Id, rule.Serial, rule.Manufacturer, rule.Product, rule.Class, attributes)
        {
            Except = rule.Except.Count > 0 ? [.. rule.Except.Select(Of)] : null,
        };
    }
}

/// <summary>The form of <c>traces.json</c>: a config, with keys added that the config reader passes over.</summary>
internal sealed record TracesDocument(
    Dictionary<string, VmDocument> VirtualMachines,
    [property: JsonPropertyName("x-config")] string ConfigPath,
    [property: JsonPropertyName("x-ports")] IReadOnlyList<string> Ports
);

[JsonSourceGenerationOptions(
    GenerationMode = JsonSourceGenerationMode.Metadata,
    PropertyNamingPolicy = JsonKnownNamingPolicy.SnakeCaseLower,
    DefaultIgnoreCondition = JsonIgnoreCondition.WhenWritingNull,
    RespectNullableAnnotations = true
)]
[JsonSerializable(typeof(ConfigDocument))]
[JsonSerializable(typeof(TracesDocument))]
internal sealed partial class ConfigJson : JsonSerializerContext;
