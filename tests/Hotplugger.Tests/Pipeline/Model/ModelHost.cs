using Hotplugger.Usb;

namespace Hotplugger.Tests.Pipeline.Model;

internal sealed class ModelDevice(UsbDevice usb)
{
    public UsbDevice Usb => usb;

    public bool HasDrivers { get; set; }

    public bool IsMounted { get; set; }

    public bool IsUnreadable { get; set; }
}

/// <summary>The kernel and the VMs as the model sees them. They outlive any daemon.</summary>
internal sealed class ModelHost
{
    public const int PortCount = 4;

    private int _lastNumber;

    public Dictionary<UsbPort, ModelDevice> Devices { get; } = [];

    public HashSet<UsbPort> Claimed { get; } = [];

    public List<ModelQemu> Vms { get; } = [];

    public List<string> Violations { get; } = [];

    public ModelDevice? Find(DeviceKey key) => Devices.GetValueOrDefault(key.Port) is { } device && device.Usb.Key == key ? device : null;

    public void Plug(UsbPort port) =>
        Devices[port] = new(new UsbDevice(new DeviceKey(port, ++_lastNumber, 0), "1234:5678", 480, [3])) { HasDrivers = !Claimed.Contains(port) };
}

/// <summary>One daemon's access to the host. Once that daemon is killed, it changes nothing.</summary>
internal sealed class ModelAccess(ModelHost host) : IUsbTree, IUsbHost
{
    private static readonly UsbBus Bus = new(1, GeneratedHost.Xhci, 2);

    public bool IsDead { get; set; }

    public IReadOnlyList<UsbBus> Buses() => [Bus];

    public IReadOnlyList<UsbPort> Occupied() => [.. host.Devices.Keys];

    public int PortCount(UsbPort hub) => hub.IsRoot ? ModelHost.PortCount : 0;

    public UsbPort? Peer(UsbPort port) => null;

    public string? Attribute(UsbPort port, string name, out string? problem) => throw new NotSupportedException("The model has no rules.");

    public Reading Read(UsbPort port, UsbDevice? known = null) => host.Devices.GetValueOrDefault(port) switch
    {
        null => default,
        { IsUnreadable: true } device when device.Usb.Key != known?.Key => new(null, "unreadable"),
        var device => new(device.Usb),
    };

    // The real host also sees what this daemon's own VMs have open. Leaving that out puts the pipeline to the test.
    public Refusal? Take(UsbDevice device, bool takeBusy, bool isInNoVm) =>
        !isInNoVm && host.Vms.Exists(vm => vm.HasOpen(device.Key) && vm.HandedOverBy(device.Key) != this)
            ? new(RefusalKind.Busy, "open in QEMU")
            : Unbind(device, takeBusy);

    public Refusal? Unbind(UsbDevice device, bool takeBusy)
    {
        if (IsDead || host.Find(device.Key) is not { } found) return null;
        if (found.IsMounted) return new(RefusalKind.Busy, "mounted");
        found.HasDrivers = false;
        return null;
    }

    public bool GiveBack(UsbDevice device, bool isInNoVm)
    {
        if (IsDead || host.Find(device.Key) is not { } found) return true;
        if (host.Vms.Exists(vm => vm.HasOpen(device.Key)))
        {
            if (isInNoVm) host.Violations.Add($"{device.Port} was given back from under a VM");
            return false;
        }
        found.HasDrivers |= !host.Claimed.Contains(device.Port);
        return true;
    }

    public string? Claim(UsbPort port)
    {
        if (!IsDead) host.Claimed.Add(port);
        return null;
    }

    public void Release(UsbPort port)
    {
        if (!IsDead) host.Claimed.Remove(port);
    }
}
