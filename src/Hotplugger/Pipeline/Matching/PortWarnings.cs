using Hotplugger.Config;
using Hotplugger.Usb;
using Hotplugger.Usb.Wiring;

namespace Hotplugger.Pipeline.Matching;

/// <summary>Entries that mean no port on this host now. That is no error: a dock or a hub may come later.</summary>
internal static class PortWarnings
{
    public const string NoUsb = "this host has no USB controller";

    public const string Unpaired =
        "The other half of this socket cannot be told, so its name covers devices of one speed only";

    public const string HowToPair =
        "to add the other half, plug in a device of the other kind (USB 2 or USB 3) and run 'hotplugger assign VM' again";

    /// <summary>Entries that cover less or more than the one socket that they seem to name.</summary>
    public static IEnumerable<Problem> OfPairing(Configuration config, Topology topology)
    {
        foreach (var vm in config.Vms)
        {
            var ports = vm.Ports.Select(entry => topology.Resolve(entry.Name).Port).OfType<UsbPort>().ToList();
            foreach (var entry in vm.Ports)
            {
                if (
                    topology.Resolve(entry.Name).Port is { } port
                    && PairingWarning(port, ports, topology) is { } warning
                )
                {
                    yield return new Problem(entry.Place, $"port {entry.Name} of {vm.Name}: {warning}");
                }
            }
        }
    }

    /// <summary>Null if the port is just the socket that it seems to be.</summary>
    /// <param name="listed">All the VM's ports. With as many of each speed, it is taken to have added the other halves.</param>
    public static string? PairingWarning(UsbPort port, IReadOnlyList<UsbPort> listed, Topology topology)
    {
        if (topology.LeadsToAllSockets(port))
        {
            return $"This is the hub inside the controller, so it covers all its sockets; for one, write {topology.NameOf(port.Child(1))} or the like";
        }

        var undecided = listed.Where(topology.IsUndecided).ToLookup(topology.IsSuperSpeed);
        bool isFast = topology.IsSuperSpeed(port);
        bool lacksHalves = undecided[isFast].Count() > undecided[!isFast].Count();
        return topology.IsUndecided(port) && lacksHalves ? $"{Unpaired}; {HowToPair}" : null;
    }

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
