using Hotplugger.Usb;
using Hotplugger.Usb.Drivers;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline.Health;

/// <summary>Signs that wait for a VM's attacher. Any thread may add one.</summary>
internal sealed class DeviceSigns(Action wake)
{
    private readonly Lock _gate = new();
    private Dictionary<DeviceKey, List<DeviceSign>> _signs = [];

    public void Add(DeviceKey device, DeviceSign sign)
    {
        lock (_gate)
        {
            _signs.TryAdd(device, []);
            if (!_signs[device].Contains(sign))
            {
                _signs[device].Add(sign);
            }
        }

        wake();
    }

    public Dictionary<DeviceKey, List<DeviceSign>> TakeAll()
    {
        lock (_gate)
        {
            var taken = _signs;
            _signs = [];
            return taken;
        }
    }
}

/// <summary>Keeps a <see cref="DeviceHealth"/> for each device that belongs in a VM and is there. Only its attacher uses it.</summary>
internal sealed class HealthMonitor(IVm vm, IUsbHost host, DeviceSigns signs, TimeProvider time) : IDisposable
{
    /// <summary>Null for a device that cannot be watched.</summary>
    private readonly Dictionary<DeviceKey, DeviceHealth?> _watched = [];
    private readonly Dictionary<UsbPort, TimeSpan> _lastFaults = [];

    public TimeSpan? LookAgainAt => _watched.Values.Min(health => health?.LookAgainAt);

    public void Watch(UsbDevice device)
    {
        if (_watched.ContainsKey(device.Key))
        {
            return;
        }

        var now = time.Now();
        bool isSecondTry =
            _lastFaults.Remove(device.Port, out var lastFault) && now - lastFault < TimeSpan.FromMinutes(1);
        var passed = host.Watch(device, vm.ProcessId, sign => signs.Add(device.Key, sign));
        _watched[device.Key] = passed is null ? null : new DeviceHealth(device, passed, host, isSecondTry, now);
        signs.Add(device.Key, DeviceSign.Question);
    }

    public void WatchOnly(IReadOnlyList<UsbDevice> devices)
    {
        foreach (var key in _watched.Keys.Except(devices.Select(device => device.Key)).ToList())
        {
            _watched.Remove(key, out var health);
            health?.Dispose();
        }

        foreach (var device in devices)
        {
            Watch(device);
        }
    }

    /// <summary>Looks at the devices that have given a sign.</summary>
    public Dictionary<DeviceKey, DeviceFault> Examine(bool takeBusy)
    {
        var faults = new Dictionary<DeviceKey, DeviceFault>();
        var waiting = signs.TakeAll();
        foreach (var (key, health) in _watched)
        {
            var own = waiting.GetValueOrDefault(key, []);
            if (health is null || (own.Count == 0 && !(health.LookAgainAt <= time.Now())))
            {
                continue;
            }

            if (health.Examine(own, takeBusy, time.Now()) is { } fault)
            {
                faults[key] = fault;
                _lastFaults[key.Port] = time.Now();
            }
            else if (own.Contains(DeviceSign.Closed) || !health.IsKnownToBeOpen)
            {
                // A descriptor that QEMU has leaked can hide that it closed the real one. The VM itself knows.
                vm.Doubt();
            }
        }

        return faults;
    }

    /// <summary>Adds the devices that the VM itself says it has closed.</summary>
    public void AddClosed(VmView view, Dictionary<DeviceKey, DeviceFault> faults)
    {
        foreach (var closed in view.Devices.Where(device => !device.IsLive))
        {
            if (!faults.ContainsKey(closed.Key) && _watched.GetValueOrDefault(closed.Key) is { } health)
            {
                faults[closed.Key] = health.ExplainClosed(time.Now());
            }
        }
    }

    public void Dispose() => WatchOnly([]);
}
