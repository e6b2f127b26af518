using Hotplugger.Pipeline.HostWork;
using Hotplugger.Usb;
using Hotplugger.Usb.Drivers;
using Hotplugger.Usb.Guards;

namespace Hotplugger.Pipeline.Health;

/// <summary>Looks at one device in a VM, has <see cref="DeviceHealth"/> judge what it sees, and does what that asks for.</summary>
internal sealed class DeviceWatch(UsbDevice device, IPassedDevice passed, HostWorker worker, DeviceHealth health)
    : IDisposable
{
    /// <summary>How long after a sleep a fault is put down to that. QEMU lets go a moment after the wake.</summary>
    private static readonly TimeSpan AftermathOfSleep = TimeSpan.FromSeconds(5);

    private static readonly TimeSpan AftermathOfVisit = TimeSpan.FromSeconds(2);

    private TimeSpan? _sleptAt;
    private TimeSpan? _visitedAt;

    public DeviceHealth Health { get; private set; } = health;

    /// <summary>Null while the device works, or nothing can be said.</summary>
    public async Task<DeviceFault?> ExamineAsync(
        IReadOnlyCollection<DeviceSign> signs,
        bool takeBusy,
        TimeProvider time
    )
    {
        bool isOnlyAsked = signs.All(sign => sign == DeviceSign.Question) && !(Health.LookAgainAt <= time.Now());
        if (isOnlyAsked && passed.IsOpen())
        {
            return null;
        }

        var grip = passed.Examine();
        var seen = Observe(signs, grip, time.Now());
        Health = Health.After(seen);
        if (Health is DeviceHealth.Claiming claiming)
        {
            var outcome = await ClaimAsync(evict: claiming.Rival is not null, takeBusy);
            Health = Health.After(outcome, seen);
        }
        if (Health is not DeviceHealth.Lost lost || passed.IsUnplugged())
        {
            return null;
        }

        // QEMU resets a device that it gives up. After a wake the kernel binds drivers without the device's
        // lock, and a reset in the middle of usb-storage's probe makes it oops. The sleep may not be counted yet.
        passed.FinishProbes();
        return lost.Fault;
    }

    /// <summary>For a device that the VM says it has closed. QEMU can learn of an unplug before we do.</summary>
    public DeviceFault ExplainClosed(TimeSpan now) =>
        passed.IsUnplugged() ? DeviceFault.Unplugged : DisturbanceAt(now) ?? DeviceFault.Lost;

    public void Dispose() => passed.Dispose();

    private Observation Observe(IReadOnlyCollection<DeviceSign> signs, Grip grip, TimeSpan now)
    {
        if (grip.HasSlept)
        {
            _sleptAt = now;
        }
        bool wasClosedByAnother = signs.Contains(DeviceSign.Closed) && grip.IsOpen;
        if (signs.Contains(DeviceSign.Opened) || wasClosedByAnother)
        {
            _visitedAt = now;
        }
        return new Observation(grip, now)
        {
            Disturbance = DisturbanceAt(now),
            HasDriverChanged = signs.Contains(DeviceSign.DriverChanged),
            HasOneConfiguration = device.Configurations.Count == 1,
            IsDisk = device.IsDisk,
        };
    }

    private DeviceFault? DisturbanceAt(TimeSpan now)
    {
        if (now - _sleptAt < AftermathOfSleep)
        {
            return DeviceFault.Slept;
        }
        return now - _visitedAt < AftermathOfVisit ? DeviceFault.ResetOnHost : null;
    }

    private async Task<ClaimOutcome> ClaimAsync(bool evict, bool takeBusy)
    {
        if (!await worker.TryUnbindAsync(device, HostsRights.OfDeviceInVm(takeBusy)))
        {
            return ClaimOutcome.HostUsesIt;
        }
        return passed.ClaimForVm(evict) ? ClaimOutcome.Claimed : ClaimOutcome.NotPossible;
    }
}
