using Hotplugger.Config;
using Hotplugger.Usb;
using Hotplugger.Usb.Wiring;

namespace Hotplugger.Pipeline.Matching;

/// <summary>Entries that mean no port on this host now. That is no error: a dock or a hub may come later.</summary>
internal static class PortWarnings
{
    private const string TheSwitch = "the switch";
    private const string More = "there are more warnings about ports; see to these first";

    public const string NoUsb = "this host has no USB controller";

    public const string Unpaired =
        "The other half of this socket cannot be told, so its name covers devices of one speed only";

    public const string HowToPair =
        "to add the other half, plug in a device of the other kind (USB 2 or USB 3) and run 'hotplugger assign VM' again";

    /// <summary>Entries that cover less or more than the one socket that they seem to name.</summary>
    public static IEnumerable<Problem> OfPairing(Configuration config, Topology topology)
    {
        foreach (var (vm, entries) in Lists(config))
        {
            var ports = entries.Select(entry => topology.Resolve(entry.Name).Port).OfType<UsbPort>().ToList();
            foreach (var entry in entries)
            {
                if (
                    topology.Resolve(entry.Name).Port is { } port
                    && PairingWarning(port, ports, topology) is { } warning
                )
                {
                    yield return new Problem(entry.Place, $"port {entry.Name} of {vm ?? TheSwitch}: {warning}");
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

    public static IEnumerable<(string? Vm, Problem Problem)> Of(Configuration config, Topology topology)
    {
        foreach (var (vm, entries) in Lists(config))
        {
            foreach (var entry in entries)
            {
                string? why = topology.WhyMissing(entry.Name);

                // That the host has no USB is said once, not for each port.
                bool saysMore =
                    topology.Buses.Count > 0
                    || (entry.Name.Controller is not null && why != MissingControllers.NotThere);
                if (why is not null && saysMore)
                {
                    yield return (
                        vm,
                        new Problem(entry.Place, $"port {entry.Name} of {vm ?? TheSwitch} gets nothing: {why}")
                    );
                }
            }
        }
    }

    /// <summary>Those of <see cref="Of"/>, and then those of <see cref="OfPairing"/>.</summary>
    public static List<Problem> All(Configuration config, Topology topology) =>
        Problems.Capped(
            Of(config, topology).Select(warning => warning.Problem).Concat(OfPairing(config, topology)),
            More
        );

    public static List<Notice> AsNotices(Configuration config, Topology topology)
    {
        var vms = Of(config, topology).ToLookup(warning => warning.Problem, warning => warning.Vm);
        var shown = Problems.Capped(vms.Select(group => group.Key), More);
        var notices = shown.Select(problem => new Notice(
            NoticeKind.Warning,
            $"For now, {problem.Message}",
            vms[problem].FirstOrDefault()
        ));
        return topology.Buses.Count > 0
            ? [.. notices]
            : [.. notices, new Notice(NoticeKind.Warning, $"Waiting for USB: {NoUsb}")];
    }

    /// <summary>The switch's has no VM.</summary>
    private static IEnumerable<(string? Vm, IReadOnlyList<PortEntry> Entries)> Lists(Configuration config)
    {
        foreach (var vm in config.Vms)
        {
            yield return (vm.Name, vm.Ports);
        }

        yield return (null, config.Switch?.Ports ?? []);
    }
}
