using Hotplugger.Config;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Usb;

namespace Hotplugger.Pipeline.Records;

/// <summary>
/// Where a daemon may leave something behind, for the next one to put right even if the config no longer
/// leads there. It changes with the config, never with a plug.
/// </summary>
/// <param name="Config">The VMs in force, and removed ones that have yet to give their devices back.</param>
/// <param name="Ports">Ports that were under the daemon's hand when this config replaced an earlier one.</param>
internal sealed record RestartState(Configuration Config, IReadOnlyList<UsbPort> Ports)
{
    public static RestartState None { get; } = new(Configuration.Empty, []);
}

/// <summary>Knows which devices may be without their host drivers before they have even been read.</summary>
internal sealed class PortsToRestore(RestartState previous, Configuration firstConfig, Overrides firstOverrides)
{
    /// <summary>Plugged in while their port was reserved, and not yet read when it was released.</summary>
    private readonly Dictionary<UsbPort, DeviceKey> _released = [];

    /// <summary>What was plugged in at the start, and has yet to be read.</summary>
    private HashSet<UsbPort> _inherited = [];
    private Matcher[] _earlierMatchers = [];

    /// <summary>The earlier daemon's rules need their attributes too.</summary>
    public IEnumerable<string> AttributeNames => previous.Config.AttributeNames();

    public IEnumerable<UsbPort> Ports => _released.Keys.Concat(_inherited);

    public bool IsDone => _inherited.Count == 0;

    public void Inherit(TreeRead first)
    {
        _inherited = [.. first.Occupied];
        _earlierMatchers =
        [
            new(previous.Config, first.Topology, firstOverrides),
            new(firstConfig, first.Topology, firstOverrides),
        ];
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
        previous.Ports.Contains(device.Port)
        || _earlierMatchers.Any(matcher =>
            matcher.VmsListing(device.Port).Any() || matcher.OwnerOf(device).Vms.Count > 0
        );
}
