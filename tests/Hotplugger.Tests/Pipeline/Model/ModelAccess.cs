using Hotplugger.Usb;
using Hotplugger.Usb.Drivers;
using Hotplugger.Usb.Guards;
using Hotplugger.Usb.Wiring;

namespace Hotplugger.Tests.Pipeline.Model;

/// <summary>One daemon's access to the host. Once that daemon is killed, it changes nothing.</summary>
internal sealed class ModelAccess(ModelHost host) : IUsbTree, IUsbHost
{
    private static readonly UsbBus Bus = new(1, GeneratedHost.Xhci, 2, "pci-0000:00:14.0");

    public bool IsDead { get; set; }

    public TimeSpan Now => host.Starts.Now;

    public TimeSpan SinceSearch => TimeSpan.MaxValue;

    public string? DriverOfController(string address) => null;

    public IReadOnlyList<UsbBus> Buses() => host.HasController ? [Bus] : [];

    public IReadOnlyList<UsbPort> Occupied() => [.. host.Devices.Keys.Order(UsbPort.TreeOrder)];

    public HubFacts? HubAt(UsbPort port)
    {
        if (port.IsRoot)
        {
            return new HubFacts(ModelHost.RootPorts);
        }

        return host.Exists(port.Child(1)) ? new HubFacts(ModelHost.HubPorts) : null;
    }

    public PortFacts FactsOf(UsbPort port) => new(Link: null);

    public DeviceKey? KeyAt(UsbPort port) => host.Devices.GetValueOrDefault(port)?.Usb.Key;

    public bool HasHostDrivers(UsbPort port) => host.Devices.GetValueOrDefault(port)?.HasDrivers == true;

    // The model's rules need no attributes.
    public UsbDevice WithAttributes(UsbDevice device, IReadOnlyList<string> names) => device;

    public Reading Read(UsbPort port, UsbDevice? known = null) =>
        host.Devices.GetValueOrDefault(port) switch
        {
            null => default,
            { IsUnreadable: true } device when device.Usb.Key != known?.Key => new(null, "unreadable"),
            var device => new(device.Usb, IsUnconfigured: !device.IsConfigured),
        };

    // A modelled device leaves in one step.
    public bool IsBeingUnplugged(DeviceKey device) => false;

    public Refusal? Take(UsbDevice device, TakeOptions options)
    {
        // The real host also sees what this daemon's own VMs have open. Leaving that out puts the pipeline to the test.
        if (!options.IsInNoVm && host.Vms.Exists(vm => vm.HasOpen(device.Key) && vm.HandedOverBy(device.Key) != this))
        {
            return new(RefusalKind.Busy, "open in QEMU");
        }

        if (!IsDead && host.Find(device.Key) is { IsClaimedByRival: true } claimed)
        {
            if (options.Rights.ProgramsCount)
            {
                return new(RefusalKind.Busy, "claimed by a program");
            }

            claimed.IsClaimedByRival = false;
        }

        return Prepare(device, options.IsInNoVm) ?? Unbind(device, options.Rights);
    }

    public Refusal? Unbind(UsbDevice device, HostsRights rights)
    {
        if (IsDead || host.Find(device.Key) is not { } found)
        {
            return null;
        }

        if (found.IsMounted)
        {
            return new(RefusalKind.Busy, "mounted");
        }

        var use = found.Use is { } now ? now with { GoesOn = () => found.Use == now } : null;
        var refusal = use?.ToRefusal(device) ?? rights.RecentUse?.ToRefusalAfterwards(device);
        found.HasDrivers &= refusal is not null;
        found.AfterGuard?.Invoke();
        return refusal;
    }

    public bool GiveBack(UsbDevice device, bool isInNoVm, bool isUnprepared)
    {
        if (IsDead || host.Find(device.Key) is not { } found)
        {
            return true;
        }

        if (host.Vms.Exists(vm => vm.HasOpen(device.Key)))
        {
            if (isInNoVm)
            {
                host.Violations.Add($"{device.Port} was given back from under a VM");
            }

            return false;
        }

        found.IsConfigured = true;
        found.HasDrivers |= !host.Reserved.Contains(device.Port) && !found.IsClaimedByRival;
        return true;
    }

    public Refusal? Prepare(UsbDevice device, bool isInNoVm)
    {
        host.Find(device.Key)?.IsConfigured |= !IsDead;
        return null;
    }

    public long CountTransfers(UsbDevice device) =>
        host.Find(device.Key) is { IsBeingWritten: true } ? (long)Now.TotalMilliseconds : 0;

    public string? Reserve(UsbPort port)
    {
        if (!IsDead && host.Exists(port))
        {
            host.Reserved.Add(port);
        }

        return null;
    }

    public void Release(UsbPort port)
    {
        if (!IsDead)
        {
            host.Reserved.Remove(port);
        }
    }

    public IPassedDevice? Watch(UsbDevice device, int? qemu, Action<DeviceSign> seen)
    {
        var vm = host.Vms.Single(one => one.HasBeen(qemu));
        return host.Find(device.Key) is { } found ? new Passed(this, host, found, vm, seen) : null;
    }

    private sealed class Passed : IPassedDevice
    {
        private readonly ModelAccess _daemon;
        private readonly ModelHost _host;
        private readonly ModelDevice _device;
        private readonly ModelQemu _vm;
        private readonly Action<DeviceSign> _seen;
        private int _sleeps;

        public Passed(ModelAccess daemon, ModelHost host, ModelDevice device, ModelQemu vm, Action<DeviceSign> seen)
        {
            _daemon = daemon;
            _host = host;
            _device = device;
            _vm = vm;
            _seen = seen;
            _sleeps = host.Sleeps;
            device.Watchers.Add(seen);
        }

        public bool IsOpen() => _vm.Entries.GetValueOrDefault(_device.Usb.Key);

        public Grip Examine()
        {
            bool hasSlept = _sleeps != _host.Sleeps;
            _sleeps = _host.Sleeps;
            return new Grip(IsOpen(), hasSlept)
            {
                IsConfigured = true,
                Claims = _device.ClaimedFor is not null || _device.IsClaimedByRival ? Claims.All : Claims.None,
                HasHostDriver = _device.HasDrivers,
                HasVisitor = _device.IsClaimedByRival,
                Rival = _device.IsClaimedByRival ? "the rival" : null,
            };
        }

        public bool ClaimForVm(bool evict)
        {
            if (_daemon.IsDead || !IsOpen() || _device.HasDrivers || (_device.IsClaimedByRival && !evict))
            {
                return false;
            }

            _device.IsClaimedByRival = false;
            _device.ClaimedFor = _vm;
            return true;
        }

        /// <summary>The model's drivers bind at once.</summary>
        public void FinishProbes() { }

        public bool IsUnplugged() => _host.Find(_device.Usb.Key) is null;

        public void Dispose() => _device.Watchers.Remove(_seen);
    }
}
