using Hotplugger.Linux;
using Microsoft.Win32.SafeHandles;
using static Tmds.Linux.LibC;

namespace Hotplugger.Usb;

/// <summary>Ports claimed from the kernel. A claim lasts while the descriptor of the port's hub is open.</summary>
internal sealed class PortClaims(Sysfs sysfs)
{
    private readonly Dictionary<UsbPort, Hub> _hubs = [];

    /// <summary>Returns why it cannot, or null.</summary>
    public string? Claim(UsbPort port)
    {
        if (_hubs.TryGetValue(port.Parent, out var hub) && !sysfs.IsPresent(hub.Key))
        {
            Close(hub);
            hub = null;
        }
        if (hub is null)
        {
            // A hub that is gone has no port left to keep drivers off.
            var (device, problem) = sysfs.Read(port.Parent);
            if (device is null) return problem;
            if (sysfs.Open(device.Key, out problem) is not { } node) return sysfs.IsPresent(device.Key) ? problem : null;
            hub = _hubs[port.Parent] = new Hub(device.Key, node, []);
        }

        // It is asked for each time, because a hub whose driver was bound anew has lost its claims.
        int error = Usbfs.ClaimPort(hub.Node, port.Number);
        if (error == 0) hub.Ports.Add(port.Number);
        if (hub.Ports.Contains(port.Number)) return null;
        if (hub.Ports.Count == 0) Close(hub);
        return error == ENODEV || error == EINVAL ? null : error == EBUSY ? "another program has claimed the port" : Files.Describe(error);
    }

    public void Release(UsbPort port)
    {
        if (!_hubs.TryGetValue(port.Parent, out var hub) || !hub.Ports.Remove(port.Number)) return;
        _ = Usbfs.ReleasePort(hub.Node, port.Number);
        if (hub.Ports.Count == 0) Close(hub);
    }

    private void Close(Hub hub)
    {
        hub.Node.Dispose();
        _hubs.Remove(hub.Key.Port);
    }

    private sealed record Hub(DeviceKey Key, SafeFileHandle Node, HashSet<int> Ports);
}
