using Hotplugger.Usb;

namespace Hotplugger.Pipeline.Records;

/// <summary>Ports that are reserved for a VM although no config asks for it. That outlasts their device's absence.</summary>
internal sealed class KeptPorts
{
    private readonly Dictionary<UsbPort, TrackedVm> _keepers = [];

    public void Add(UsbPort port, TrackedVm vm) => _keepers[port] = vm;

    public void Remove(UsbPort port) => _keepers.Remove(port);

    public void Clear() => _keepers.Clear();

    /// <summary>Null also while that VM does not run.</summary>
    public TrackedVm? KeeperOf(UsbPort port) =>
        _keepers.GetValueOrDefault(port) is { IsUp: true, IsRetiring: false } vm ? vm : null;

    public IEnumerable<UsbPort> Of(TrackedVm vm) => _keepers.Keys.Where(port => _keepers[port] == vm);
}
