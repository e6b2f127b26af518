using Hotplugger.Config;
using Hotplugger.Usb;

namespace Hotplugger.Pipeline;

/// <summary>Entries that mean no port on this host now. That is no error: a dock or a hub may come later.</summary>
internal static class PortWarnings
{
    public const string NoUsb = "this host has no USB controller";

    public static IEnumerable<(VmConfig Vm, Problem Problem)> Of(Configuration config, Topology topology) =>
        from vm in topology.Buses.Count > 0 ? config.Vms : []
        from entry in vm.Ports
        let why = topology.WhyMissing(entry.Name)
        where why is not null
        select (vm, new Problem(entry.Place, $"port {entry.Name} of {vm.Name} gets nothing: {why}"));
}
