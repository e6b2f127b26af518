using System.Text.Json.Nodes;

namespace Hotplugger.Cli.Reporting;

/// <summary>What a report may show. A field that is not listed here is left out, wherever it comes from.</summary>
internal static class ShownFields
{
    /// <summary>Numbers, flags, our own words, and names that are made of numbers which a serial such as 0000 must not change.</summary>
    private static readonly string[] AsTheyAre = Words(
        """
        format number revision location speed port_count free internal built_in hub reconnects fault delay proxmox
        take_busy cold_plug must_run moved port kernel peer connector id controller controller_id descriptors
        report_descriptor state readiness level class reserve guest_reset hotkey driver last_seen
        """
    );

    /// <summary>Texts in which something private can stand, and is replaced.</summary>
    private static readonly string[] Texts = Words(
        """
        path config lines journal unread problems name listed_name manufacturer product serial container_id address
        socket libvirt libvirt_socket user vm detached_vms position between reason remarks rule hotkey_problem subject message
        """
    );

    /// <summary>Each of their members has to be listed itself. Of those that hold plain values, the values are as they are.</summary>
    private static readonly string[] Parts = Words(
        """
        status understood doctor findings vms controllers usb buses hubs ports devices device interfaces overrides
        waits switch missing exclude required quirks except
        """
    );

    /// <param name="change">Is given each text that could be private, with its key.</param>
    public static JsonNode? Of(JsonNode? report, Func<string, string, string> change) => Copy(report, "", change);

    private static string[] Words(string text) => text.Split([' ', '\n']);

    private static JsonNode? Copy(JsonNode? node, string key, Func<string, string, string> change) =>
        (node, key) switch
        {
            (_, "versions") => node?.DeepClone(),
            (JsonArray items, _) => new JsonArray([.. items.Select(item => Copy(item, key, change))]),

            // The keys of these are the user's own.
            (JsonObject vms, "virtual_machines") => Join(
                vms.Select(vm => (change("", vm.Key), Copy(vm.Value, "", change)))
            ),
            (JsonObject values, "attr" or "attributes") => Join(
                values.Select(one => (one.Key, Copy(one.Value, one.Key == "serial" ? "serial" : "name", change)))
            ),
            (JsonObject members, _) => Join(
                members.Where(one => IsListed(one.Key)).Select(one => (one.Key, Copy(one.Value, one.Key, change)))
            ),
            (JsonValue value, _) when Texts.Contains(key) && value.TryGetValue(out string? text) => change(key, text),
            _ => node?.DeepClone(),
        };

    private static bool IsListed(string key) =>
        key is "versions" or "virtual_machines" or "attr" or "attributes"
        || AsTheyAre.Contains(key)
        || Texts.Contains(key)
        || Parts.Contains(key);

    private static JsonObject Join(IEnumerable<(string Key, JsonNode? Value)> members) =>
        new(members.Select(one => KeyValuePair.Create(one.Key, one.Value)));
}
