using Hotplugger.Config;
using Hotplugger.Usb;
using Hotplugger.Usb.Wiring;

namespace Hotplugger.Pipeline.Matching;

/// <summary>The host's USB and whose it is, read in one go, for the verbs that work with no daemon.</summary>
internal sealed class HostSnapshot
{
    public HostSnapshot(IUsbTree tree, Configuration config, Intent? intent = null)
    {
        Topology = new Topology(tree);
        Matcher = new Matcher(config, Topology, intent);
        List<string> attributes = [.. config.AttributeNames()];
        var devices = tree.Occupied().Select(port => tree.Read(port).Device).OfType<UsbDevice>();
        Devices = [.. devices.Select(device => Named(tree.WithAttributes(device, attributes)))];
    }

    public Topology Topology { get; }

    public Matcher Matcher { get; }

    public IReadOnlyList<NamedDevice> Devices { get; }

    /// <summary>On either half and behind hubs, without those hubs.</summary>
    public List<NamedDevice> DevicesIn(UsbPort socket) =>
        [.. Devices.Where(device => !device.Usb.IsHub && Topology.Covering(device.Usb.Port).Contains(socket))];

    public bool IsForVm(NamedDevice device) => Matcher.OwnerOf(device.Usb).Vms.Count > 0;

    private NamedDevice Named(UsbDevice device) =>
        new(device, Topology.NameOf(device.Port), Topology.BusOf(device.Port)?.DevPath(device.Port) ?? "");
}
