using System.Text.Json.Nodes;
using Hotplugger.Config;
using Hotplugger.Pipeline;
using Hotplugger.Usb;

namespace Hotplugger.Control;

/// <summary>Questions to the table of ports. They run on the matcher's task.</summary>
internal static class Reports
{
    public static JsonObject Status(PortTable table, ConfigSource source, IReadOnlyList<string> problems) => new()
    {
        ["config"] = source.Path,
        ["problems"] = problems.ToJson(problem => problem),
        ["vms"] = table.Config.Vms.Select(table.GuestOf).ToJson(guest => new JsonObject
        {
            ["name"] = guest.Name,
            ["address"] = guest.Config.Endpoint.ToString(),
            ["state"] = guest.State.Word(),
            ["reason"] = guest.Reason,
        }),
        ["devices"] = Devices(table.Slots),
        ["overrides"] = table.Overrides.ToJson(),
    };

    public static JsonObject Port(PortTable table, string text)
    {
        var port = Resolve(table, text);
        var slots = Below(table, port);
        var claim = slots.Find(slot => slot.Key.Port.Depth == port.Depth && !slot.Device.Usb.IsHub)?.Claim ?? table.Claims.OfEmpty(port);
        return new() { ["port"] = table.Topology.NameOf(port), ["vms"] = claim.Vms.ToJson(vm => vm.Name), ["rule"] = claim.Rule, ["devices"] = Devices(slots) };
    }

    public static JsonArray Devices(IEnumerable<Slot> slots) => slots.OrderBy(slot => slot.Key.Port, UsbPort.TreeOrder).ToJson(slot => new JsonObject
    {
        ["device"] = DeviceJson.Of(slot.Device.Usb, slot.Device.Port),
        ["state"] = slot.Status?.State.Word(),
        ["vm"] = slot.Status?.Vm,
        ["reason"] = slot.Status?.Reason,
        ["rule"] = slot.Claim.Rule,
    });

    /// <summary>The devices in a socket, on either half and behind hubs.</summary>
    public static List<Slot> Below(PortTable table, UsbPort port) => [.. table.Slots.Where(slot => table.Topology.Covering(slot.Key.Port).Contains(port))];

    /// <summary>A port behind a hub that is not plugged in passes; one that its controller lacks does not.</summary>
    public static UsbPort Resolve(PortTable table, string text)
    {
        var name = PortName.Parse(text, out string problem) ?? throw new VarlinkException(VarlinkException.InvalidPort, "reason", problem);
        return table.Topology.WhyMissing(name with { Port = name.Port.Ancestor(1) }) is null && table.Topology.Resolve(name).Port is { } port
            ? port
            : throw VarlinkException.Failed($"there is no port {name}: {table.Topology.WhyMissing(name)}; 'hotplugger ports' lists them");
    }

    public static Guest GuestNamed(PortTable table, string name) => table.Config.Vms.FirstOrDefault(vm => vm.Name == name) is { } found
        ? table.GuestOf(found)
        : throw new VarlinkException($"{ControlSocket.Interface}.NoSuchVm", "reason",
            $"there is no VM '{PlainText.Excerpt(name)}'; the config has {(table.Config.Vms.Count == 0 ? "none" : string.Join(", ", table.Config.Vms.Select(vm => vm.Name)))}");
}
