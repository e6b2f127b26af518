using System.Text.Json;
using System.Text.Json.Nodes;
using Hotplugger.Config;
using Hotplugger.Usb;

namespace Hotplugger.Pipeline;

/// <param name="Vm">Null for the host.</param>
internal sealed record Override(PortName Port, string? Vm);

/// <summary>What people have decided by hand. Ports go by their stable names.</summary>
/// <param name="DetachedVms">VMs that get nothing through the config, as before a migration.</param>
internal sealed record Overrides(IReadOnlyList<Override> Ports, IReadOnlyList<string> DetachedVms)
{
    public static Overrides None { get; } = new([], []);

    public static Overrides From(JsonElement json) => new(
        [.. json.Member("ports").Items()
            .Select(entry => PortName.Parse(entry.Member("port").Text() ?? "", out _) is { } name ? new Override(name, entry.Member("vm").Text()) : null)
            .OfType<Override>()],
        [.. json.Member("detached_vms").Items().Select(vm => vm.Text()).OfType<string>()]);

    /// <summary>The form in <c>overrides.json</c> and in the status. Later releases must go on reading it.</summary>
    public JsonObject ToJson() => new()
    {
        ["ports"] = Ports.ToJson(entry => new JsonObject { ["port"] = entry.Port.Text, ["vm"] = entry.Vm }),
        ["detached_vms"] = DetachedVms.ToJson(vm => vm),
    };

    /// <summary>Drops those on either half of the socket and below it.</summary>
    public Overrides Without(UsbPort port, Topology topology) =>
        this with { Ports = [.. Ports.Where(entry => topology.Resolve(entry.Port).Port is not { } other || !topology.Covering(other).Contains(port))] };

    public Overrides With(UsbPort port, string? vm, Topology topology)
    {
        var name = PortName.Parse(topology.NameOf(port), out _) ?? new PortName(port.ToString(), port);
        return this with { Ports = [.. Without(port, topology).Ports, new(name, vm)] };
    }

    public Overrides WithDetached(string vm) => new([.. Ports.Where(entry => entry.Vm != vm)], [.. DetachedVms.Union([vm])]);
}
