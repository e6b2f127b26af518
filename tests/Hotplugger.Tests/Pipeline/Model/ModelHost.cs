using Hotplugger.Pipeline.Matching;
using Hotplugger.Usb;
using Hotplugger.Usb.Drivers;
using Hotplugger.Usb.Guards;

namespace Hotplugger.Tests.Pipeline.Model;

internal sealed class ModelDevice(UsbDevice usb)
{
    public UsbDevice Usb => usb;

    public bool HasDrivers { get; set; }

    public bool IsConfigured { get; set; }

    /// <summary>By its guest.</summary>
    public bool IsBeingWritten { get; set; }

    public bool IsMounted { get; set; }

    /// <summary>What a program or the network does with it on the host.</summary>
    public HostUse? Use { get; set; }

    /// <summary>What happens between a guard's look at it and the daemon's hearing of the result.</summary>
    public Action? AfterGuard { get; set; }

    public bool IsUnreadable { get; set; }

    /// <summary>The VM in whose name its interfaces are claimed.</summary>
    public ModelQemu? ClaimedFor { get; set; }

    public bool IsClaimedByRival { get; set; }

    /// <summary>Those who watch its node.</summary>
    public List<Action<DeviceSign>> Watchers { get; } = [];

    public void Signal(DeviceSign sign) => Watchers.ForEach(watcher => watcher(sign));
}

/// <summary>The kernel and the VMs as the model sees them. They outlive any daemon.</summary>
internal sealed class ModelHost
{
    public const int RootPorts = 3;
    public const int HubPorts = 2;
    public const string CommonId = "1234:5678";

    /// <summary>That of the devices which rules name.</summary>
    public const string RareId = "1234:0001";

    /// <summary>The one port that is given a hub, now and then.</summary>
    public static readonly UsbPort HubPort = Make.Port("1-3");

    public static readonly UsbPort[] Ports =
    [
        Make.Port("1-1"),
        Make.Port("1-2"),
        HubPort,
        Make.Port("1-3.1"),
        Make.Port("1-3.2"),
    ];

    private int _lastNumber;

    public TimeProvider Time { get; set; } = TimeProvider.System;

    public ModelStarts Starts => field ??= new ModelStarts(this);

    public Dictionary<UsbPort, ModelDevice> Devices { get; } = [];

    public HashSet<UsbPort> Reserved { get; } = [];

    public HashSet<UsbPort> HadDisks { get; } = [];

    public List<ModelQemu> Vms { get; } = [];

    public List<string> Violations { get; } = [];

    public bool HasController { get; set; } = true;

    public int Sleeps { get; set; }

    public bool IsSleepAnnounced { get; set; }

    public static UsbPort PortOf(Override manual) => Make.Port($"1-{manual.Port.Port.Chain}");

    public ModelDevice? Find(DeviceKey key) =>
        Devices.GetValueOrDefault(key.Port) is { } device && device.Usb.Key == key ? device : null;

    /// <summary>A hub has ports only while its driver runs.</summary>
    public bool Exists(UsbPort port) =>
        port.Depth == 1 || Devices.GetValueOrDefault(port.Parent) is { Usb.IsHub: true, HasDrivers: true };

    /// <summary>Each is another device, so that none counts as one that leaves with its driver.</summary>
    public ModelDevice Plug(
        UsbPort port,
        bool isHub = false,
        bool isDisk = false,
        bool isKeyboard = false,
        string id = CommonId
    )
    {
        _lastNumber++;
        byte plainClass = isDisk ? (byte)8 : (byte)3;
        byte usbClass = isHub ? UsbDevice.HubClass : plainClass;
        var usb = new UsbDevice(new DeviceKey(port, _lastNumber, 0), id, 480, [usbClass])
        {
            Configurations = [new(1, [0])],
            Serial = $"{_lastNumber}",
            IsKeyboard = isKeyboard,
        };
        Devices[port] = new ModelDevice(usb)
        {
            HasDrivers = !Reserved.Contains(port),
            IsConfigured = !Reserved.Contains(port),
        };
        HadDisks.UnionWith(usb.StaysPut ? [port] : []);
        return Devices[port];
    }

    /// <summary>Returns the ports that have lost a device, in the order of the kernel's events.</summary>
    public List<UsbPort> Unplug(UsbPort port)
    {
        List<UsbPort> emptied = [.. Devices.Keys.Where(port.Contains).OrderByDescending(below => below.Depth)];
        emptied.ForEach(below => Devices.Remove(below));
        Reserved.RemoveWhere(below => below != port && port.Contains(below));
        return emptied;
    }

    /// <summary>Ends every claim, and lets the host's drivers bind.</summary>
    public void Reset(ModelDevice device)
    {
        device.ClaimedFor = null;
        device.IsClaimedByRival = false;
        device.HasDrivers = !Reserved.Contains(device.Usb.Port);
    }
}
