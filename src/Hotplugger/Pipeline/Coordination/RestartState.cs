using Hotplugger.Config;
using Hotplugger.Pipeline.Intake;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Pipeline.Ports;
using Hotplugger.Usb;
using Hotplugger.Usb.Wiring;

namespace Hotplugger.Pipeline.Coordination;

/// <summary>
/// Where a daemon may leave something behind, for the next one to put right even if the config no longer
/// leads there. It changes with the config and with moves, never with a plug.
/// </summary>
/// <param name="Config">The VMs in force, and removed ones that have yet to give their devices back.</param>
/// <param name="Ports">The switch's ports, and those that were under the daemon's hand when the config or the intent last changed.</param>
internal sealed record RestartState(Configuration Config, IReadOnlyList<UsbPort> Ports)
{
    public static RestartState None { get; } = new(Configuration.Empty, []);

    /// <param name="unread">The ports that an earlier daemon may have touched, and this one has yet to read.</param>
    public static RestartState Of(Ledger ledger, IEnumerable<UsbPort> unread)
    {
        var scene = ledger.Scene;
        var retiring = scene.Vms.Values.Where(vm => vm.IsRetiring).Select(vm => vm.Config);
        var touched = ledger.Ports.Where(port =>
            port is { Device.IsOwed: true } or { Device: null, Claim.LeftBare: not null }
            || port.MayBeHeld
            || !port.Guests.IsEmpty
            || port.Runs<Job.OfDevice>()
        );

        // The next config may give the switch other sockets.
        var switched = scene.Matcher.Intent.Switch?.Vm is null ? [] : scene.Matcher.SwitchPorts;
        return new(
            new Configuration([.. scene.Config.Vms, .. retiring]),
            [.. touched.Select(port => port.Port).Union(unread).Union(switched)]
        );
    }
}

/// <summary>Knows which devices may be without their host drivers before they have even been read.</summary>
internal sealed class PortsToRestore(RestartState previous, Configuration firstConfig)
{
    /// <summary>What was plugged in at the start, and has yet to be read.</summary>
    private HashSet<UsbPort> _inherited = [];
    private Matcher[] _earlierMatchers = [];
    private Topology _topology = Topology.Empty;

    /// <summary>The earlier daemon's rules need their attributes too.</summary>
    public IEnumerable<string> AttributeNames => previous.Config.AttributeNames();

    public IEnumerable<UsbPort> Ports => _inherited;

    public bool IsDone => _inherited.Count == 0;

    /// <param name="intent">As the earlier daemon left it.</param>
    public void Inherit(TreeRead first, Intent intent)
    {
        _topology = first.Topology;
        _inherited = [.. first.Occupied];
        _earlierMatchers = [new(previous.Config, first.Topology, intent), new(firstConfig, first.Topology, intent)];
    }

    /// <summary>Adds to the first reading of each port whether its device may lack its drivers.</summary>
    public PortRead Complete(PortRead read)
    {
        bool isFirst = read.Reading.Problem is null && _inherited.Remove(read.Port);
        return read with
        {
            WasUnderEarlierHand = isFirst && read.Reading.Device is { } device && WasUnderEarlierHand(device),
        };
    }

    private bool WasUnderEarlierHand(UsbDevice device) =>
        _topology.Covering(device.Port).Exists(previous.Ports.Contains)
        || _earlierMatchers.Any(matcher =>
            matcher.VmsListing(device.Port).Any() || matcher.OwnerOf(device).Vms.Count > 0
        );
}
