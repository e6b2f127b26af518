using System.Text.Json.Nodes;

namespace Hotplugger.Config;

/// <summary>A config as it was understood. JSON is YAML, so the result loads as a config that means the same.</summary>
internal static class ConfigJson
{
    public static JsonObject Of(Configuration config) =>
        new() { [ConfigReader.RootKey] = new JsonObject(config.Vms.Select(vm => KeyValuePair.Create(vm.Name, (JsonNode?)Of(vm)))) };

    private static JsonObject Of(VmConfig vm) => WithoutNulls(new()
    {
        ["socket"] = vm.Endpoint.Socket,
        ["libvirt"] = vm.Endpoint.Domain,
        ["user"] = vm.User,
        ["ports"] = vm.Ports.ToJson(entry => entry.Name.Text),
        ["devices"] = vm.Devices.ToJson(Of),
        ["exclude"] = vm.Exclude.ToJson(Of),
        ["hubs"] = vm.Hubs.ToJson(hub => hub),
        ["delay"] = vm.Delay.TotalSeconds,
        ["reserve"] = vm.Reserve.Word(),
        ["take_busy"] = vm.TakeBusy,
        ["guest_reset"] = vm.GuestReset.Word(),
    });

    private static JsonObject Of(Rule rule) => WithoutNulls(new()
    {
        ["port"] = rule.Port,
        ["id"] = rule.Id,
        ["serial"] = rule.Serial,
        ["manufacturer"] = rule.Manufacturer,
        ["product"] = rule.Product,
        ["class"] = rule.Class,
        ["attr"] = rule.Attributes.Count == 0 ? null : new JsonObject(rule.Attributes.Select(one => KeyValuePair.Create(one.Name, (JsonNode?)one.Value))),
    });

    private static JsonObject WithoutNulls(JsonObject entries)
    {
        foreach (var entry in entries.Where(entry => entry.Value is null).ToList()) entries.Remove(entry.Key);
        return entries;
    }
}
