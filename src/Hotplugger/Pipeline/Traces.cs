using Hotplugger.Config;
using Hotplugger.Usb;

namespace Hotplugger.Pipeline;

/// <summary>
/// Where a daemon may leave something behind, for the next one to put right even if the config no longer
/// leads there. It changes with the config, never with a plug.
/// </summary>
/// <param name="Config">The VMs in force, and removed ones that have yet to give their devices back.</param>
/// <param name="Ports">Ports that were under the daemon's hand when this config replaced an earlier one.</param>
internal sealed record Traces(Configuration Config, IReadOnlyList<UsbPort> Ports)
{
    public static Traces None { get; } = new(new([]), []);

    /// <summary>The ports whose devices may be without their host drivers.</summary>
    public IEnumerable<UsbPort> Suspects(Topology topology, Overrides overrides)
    {
        var claims = new Claims(Config, topology, overrides);
        return topology.Tree.Occupied()
            .Where(port => claims.Listing(port).Any() || (topology.Tree.Read(port).Device is { } device && claims.Of(device).Vms.Count > 0))
            .Concat(Ports);
    }
}
