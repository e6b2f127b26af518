using Hotplugger.Config;
using Hotplugger.Usb;

namespace Hotplugger.Pipeline;

/// <param name="Vms">Those that make the strongest claim, in the file's order. None: it stays with the host.</param>
/// <param name="Rule">What decided this, in words.</param>
internal sealed record Claim(IReadOnlyList<VmConfig> Vms, string Rule)
{
    public static Claim None { get; } = new([], "no VM lists this port");

    public static Claim Hub { get; } = new([], "hubs stay with the host; what hangs on them is passed");
}

/// <summary>Says who wants a device. It knows nothing of which VMs are running.</summary>
internal sealed class Claims
{
    private readonly Topology _topology;
    private readonly ILookup<UsbPort?, (VmConfig Vm, PortEntry Entry)> _entries;

    public Claims(Configuration config, Topology topology)
    {
        _topology = topology;
        _entries = config.Vms
            .SelectMany(vm => vm.Ports, (vm, entry) => (vm, entry))
            .ToLookup(listed => topology.Resolve(listed.entry.Name).Port);
    }

    public Claim Of(UsbDevice device) => device.IsHub ? Claim.Hub : OfPort(device.Port);

    public Claim OfPort(UsbPort port)
    {
        foreach (var covering in _topology.Covering(port))
        {
            if (_entries[covering].DistinctBy(listed => listed.Vm.Name).ToList() is [_, ..] listed)
                return new([.. listed.Select(one => one.Vm)], string.Join(", then ", listed.Select(one => $"{one.Vm.Name} lists {one.Entry.Name} on line {one.Entry.Place.Line}")));
        }
        return Claim.None;
    }
}
