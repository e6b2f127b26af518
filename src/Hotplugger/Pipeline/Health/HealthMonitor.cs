using Hotplugger.Pipeline.HostWork;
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

/// <summary>Keeps a <see cref="DeviceWatch"/> for each device that belongs in a VM and is there. Only its attacher uses it.</summary>
internal sealed class HealthMonitor(IVm vm, IUsbHost host, HostWorker worker, DeviceSigns signs, TimeProvider time)
    : IDisposable
{
    /// <summary>Null for a device that cannot be watched.</summary>
    private readonly Dictionary<DeviceKey, DeviceWatch?> _watched = [];
    private readonly Dictionary<UsbPort, TimeSpan> _lastFaults = [];

    public TimeSpan? LookAgainAt => _watched.Values.Min(watch => watch?.Health.LookAgainAt);

    /// <summary>A device may have stopped working, and a moment will tell.</summary>
    public bool HasSuspicion =>
        _watched.Values.Any(watch => watch?.Health is DeviceHealth.ClaimsGone { Suspect: not null });

    public void Attached(UsbDevice device)
    {
        bool isSecondTry =
            _lastFaults.Remove(device.Port, out var lastFault) && time.Now() - lastFault < TimeSpan.FromMinutes(1);
        Watch(device, new DeviceHealth.JustAttached(isSecondTry));
    }

    public void WatchOnly(IReadOnlyList<UsbDevice> devices)
    {
        foreach (var key in _watched.Keys.Except(devices.Select(device => device.Key)).ToList())
        {
            _watched.Remove(key, out var watch);
            watch?.Dispose();
        }
        foreach (var device in devices)
        {
            Watch(device, new DeviceHealth.Unseen());
        }
    }

    /// <summary>Looks at the devices that have given a sign.</summary>
    public async Task<Dictionary<DeviceKey, DeviceFault>> ExamineAsync(IReadOnlyList<DeviceKey> takenWhenBusy)
    {
        var faults = new Dictionary<DeviceKey, DeviceFault>();
        var waiting = signs.TakeAll();
        foreach (var (key, watch) in _watched)
        {
            var own = waiting.GetValueOrDefault(key, []);
            if (watch is null || (own.Count == 0 && !(watch.Health.LookAgainAt <= time.Now())))
            {
                continue;
            }

            if (await watch.ExamineAsync(own, takenWhenBusy.Contains(key), time) is { } fault)
            {
                faults[key] = fault;
                _lastFaults[key.Port] = time.Now();
            }

            // Only the VM knows whether it has closed a descriptor that it had leaked, or the real one, or is dying.
            if (own.Contains(DeviceSign.Closed) || watch.Health is DeviceHealth.Unseen or DeviceHealth.Lost)
            {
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
            if (!faults.ContainsKey(closed.Key) && _watched.GetValueOrDefault(closed.Key) is { } watch)
            {
                faults[closed.Key] = watch.ExplainClosed(time.Now());
            }
        }
    }

    public void Dispose() => WatchOnly([]);

    private void Watch(UsbDevice device, DeviceHealth start)
    {
        if (_watched.ContainsKey(device.Key))
        {
            return;
        }
        var passed = host.Watch(device, vm.ProcessId, sign => signs.Add(device.Key, sign));
        _watched[device.Key] = passed is null ? null : new DeviceWatch(device, passed, worker, start);
        signs.Add(device.Key, DeviceSign.Doubt);
    }
}
