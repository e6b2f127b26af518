using Hotplugger.Config;
using Hotplugger.Pipeline.Intake;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Usb;
using Hotplugger.Usb.Wiring;

namespace Hotplugger.Pipeline.Recording;

/// <summary>
/// Where a daemon may leave something behind, for the next one to put right even if the config no longer
/// leads there. It changes with the config and with moves, never with a plug.
/// </summary>
/// <param name="Config">The VMs in force, and removed ones that have yet to give their devices back.</param>
/// <param name="Ports">The switch's ports, and those that were under the daemon's hand when the config or the intent last changed.</param>
internal sealed record RestartState(Configuration Config, IReadOnlyList<UsbPort> Ports)
{
    public static RestartState None { get; } = new(Configuration.Empty, []);
}

/// <summary>Knows which devices may be without their host drivers before they have even been read.</summary>
internal sealed class PortsToRestore(RestartState previous, Configuration firstConfig)
{
    /// <summary>Plugged in while their port was reserved, and not yet read when it was released.</summary>
    private readonly Dictionary<UsbPort, DeviceKey> _released = [];

    /// <summary>What was plugged in at the start, and has yet to be read.</summary>
    private HashSet<UsbPort> _inherited = [];
    private Matcher[] _earlierMatchers = [];
    private Topology _topology = Topology.Empty;

    /// <summary>The earlier daemon's rules need their attributes too.</summary>
    public IEnumerable<string> AttributeNames => previous.Config.AttributeNames();

    public IEnumerable<UsbPort> Ports => _released.Keys.Concat(_inherited);

    public bool IsDone => _inherited.Count == 0;

    /// <param name="intent">As the earlier daemon left it.</param>
    public void Inherit(TreeRead first, Intent intent)
    {
        _topology = first.Topology;
        _inherited = [.. first.Occupied];
        _earlierMatchers = [new(previous.Config, first.Topology, intent), new(firstConfig, first.Topology, intent)];
    }

    public void Released(DeviceKey device) => _released[device.Port] = device;

    public void FoundEmpty(UsbPort port) => _inherited.Remove(port);

    /// <summary>Says whether a device that has just been read may lack its drivers, and forgets it.</summary>
    public bool Take(UsbDevice device)
    {
        bool wasReleased = _released.TryGetValue(device.Port, out var key) && key == device.Key;
        if (wasReleased)
        {
            _released.Remove(device.Port);
        }

        bool isInherited = _inherited.Remove(device.Port);
        return wasReleased || (isInherited && WasUnderEarlierHand(device));
    }

    private bool WasUnderEarlierHand(UsbDevice device) =>
        _topology.Covering(device.Port).Exists(previous.Ports.Contains)
        || _earlierMatchers.Any(matcher =>
            matcher.VmsListing(device.Port).Any() || matcher.OwnerOf(device).Vms.Count > 0
        );
}
