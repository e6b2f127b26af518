using System.Collections.Concurrent;
using Hotplugger.Linux;
using Microsoft.Win32.SafeHandles;
using static Tmds.Linux.LibC;

namespace Hotplugger.Usb.Drivers;

/// <summary>
/// Ports that the kernel keeps host drivers off. That lasts while the descriptor of the port's hub is open.
/// Calls for different hubs may run at once; those for one hub must not.
/// </summary>
internal sealed class ReservedPorts(Sysfs sysfs) : IDisposable
{
    private static readonly TimeSpan LongestRest = TimeSpan.FromSeconds(1);

    private readonly ConcurrentDictionary<UsbPort, Hub> _hubs = [];

    /// <summary>Returns why it cannot, or null.</summary>
    public string? Reserve(UsbPort port)
    {
        sysfs.AwaitLock(port.Parent);
        if (Open(port.Parent, out string? problem) is not { } hub)
        {
            return problem;
        }

        int error = Usbfs.ClaimPort(hub.Node, port.Number);
        if (error == 0)
        {
            hub.Ports.Add(port.Number);
        }

        // Asking for a port that we have already fails too.
        if (hub.Ports.Contains(port.Number))
        {
            return null;
        }

        CloseIfUnused(hub);
        if (error == ENODEV || error == EINVAL)
        {
            // The hub, or its driver, is gone.
            return null;
        }

        return error == EBUSY ? "another program has claimed the port" : Files.Describe(error);
    }

    public void Release(UsbPort port)
    {
        if (_hubs.TryGetValue(port.Parent, out var hub) && hub.Ports.Remove(port.Number))
        {
            sysfs.AwaitLock(port.Parent);
            _ = Usbfs.ReleasePort(hub.Node, port.Number);
            CloseIfUnused(hub);
        }
    }

    /// <summary>
    /// Lets an empty hub suspend, which its open node prevents, and wakes it. The kernel then finds a device that the
    /// hub has not signalled. Its ports stay held throughout.
    /// </summary>
    public void Rest(UsbPort port)
    {
        if (!_hubs.TryGetValue(port, out var hub))
        {
            return;
        }

        _ = Usbfs.AllowSuspend(hub.Node);
        SpinWait.SpinUntil(
            () => Files.ReadText($"{sysfs.Folder(port)}/power/runtime_status") == "suspended",
            LongestRest
        );
        _ = Usbfs.ForbidSuspend(hub.Node);
    }

    /// <summary>For the daemon's end. Closing a hub's node waits for its lock, and would keep the process from ending.</summary>
    public void Dispose() => Processes.CloseInAnotherProcess([.. _hubs.Values.Select(hub => hub.Node)]);

    /// <summary>Null with no problem if the hub is gone, and so has no port left to keep drivers off.</summary>
    private Hub? Open(UsbPort port, out string? problem)
    {
        problem = null;
        var key = sysfs.KeyAt(port);
        if (_hubs.TryGetValue(port, out var known))
        {
            if (known.Key == key)
            {
                return known;
            }

            known.Ports.Clear();
            CloseIfUnused(known);
        }

        if (key is not { } present)
        {
            return null;
        }

        if (sysfs.Open(present, out string whyNot) is not { } node)
        {
            problem = sysfs.IsPresent(present) ? whyNot : null;
            return null;
        }

        _hubs[port] = new Hub(present, node, []);
        return _hubs[port];
    }

    private void CloseIfUnused(Hub hub)
    {
        if (hub.Ports.Count == 0)
        {
            _hubs.TryRemove(hub.Key.Port, out _);
            hub.Node.Dispose();
        }
    }

    private sealed record Hub(DeviceKey Key, SafeFileHandle Node, HashSet<int> Ports);
}
