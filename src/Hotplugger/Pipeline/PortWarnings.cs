using Hotplugger.Config;
using Hotplugger.Usb;

namespace Hotplugger.Pipeline;

/// <summary>Entries that mean no port on this host now. That is no error: a dock or a hub may come later.</summary>
internal static class PortWarnings
{
    public const string NoUsb = "this host has no USB controller";

    public static IEnumerable<(VmConfig Vm, Problem Problem)> Of(Configuration config, Topology topology)
    {
        if (topology.Buses.Count == 0)
        {
            yield break;
        }

        foreach (var vm in config.Vms)
        {
            foreach (var entry in vm.Ports)
            {
                if (topology.WhyMissing(entry.Name) is { } why)
                {
                    yield return (vm, new Problem(entry.Place, $"port {entry.Name} of {vm.Name} gets nothing: {why}"));
                }
            }
        }
    }
}
