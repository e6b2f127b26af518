using Hotplugger.Usb;
using Hotplugger.Usb.Wiring;

namespace Hotplugger.Cli.Reporting;

/// <summary>A report's USB, in place of the kernel's. What does not parse in it is left out.</summary>
internal sealed class ReportedTree(ReportedUsb usb) : IUsbTree
{
    private readonly Dictionary<UsbPort, ReportedHub> _hubs = ByPort(usb.Hubs, hub => hub.Kernel);
    private readonly Dictionary<UsbPort, ReportedPort> _ports = ByPort(usb.Ports, port => port.Kernel);
    private readonly Dictionary<UsbPort, ReportedDevice> _devices = ByPort(usb.Devices, device => device.Kernel);

    public IReadOnlyList<UsbBus> Buses() =>
        [.. usb.Buses.Select(bus => new UsbBus(bus.Number, bus.Controller, bus.Revision, bus.ControllerId))];

    public string? DriverOfController(string address) => null;

    public IReadOnlyList<UsbPort> Occupied() => [.. _devices.Keys.Where(port => !port.IsRoot).Order(UsbPort.TreeOrder)];

    public DeviceKey? KeyAt(UsbPort port) =>
        _devices.TryGetValue(port, out var device) ? new DeviceKey(port, device.Number, 0) : null;

    public PortFacts FactsOf(UsbPort port) =>
        _ports.TryGetValue(port, out var facts)
            ? new PortFacts(UsbPort.Parse(facts.Peer ?? ""), facts.Location)
            {
                Connector = facts.Connector,
                IsInternal = facts.Internal,
            }
            : default;

    public HubFacts? HubAt(UsbPort port) =>
        _hubs.TryGetValue(port, out var hub) ? new HubFacts(hub.PortCount, hub.Id, hub.ContainerId) : null;

    public bool HasHostDrivers(UsbPort port) =>
        _devices.GetValueOrDefault(port)?.Interfaces.Any(one => one.Driver is not (null or "usbfs")) == true;

    public Reading Read(UsbPort port, UsbDevice? known = null)
    {
        if (!_devices.TryGetValue(port, out var reported))
        {
            return default;
        }

        var key = new DeviceKey(port, reported.Number, 0);
        var device = UsbDevice.Of(
            key,
            PlainText.Of(reported.Id),
            reported.Speed,
            Convert.FromHexString(reported.Descriptors)
        );
        return new Reading(
            device with
            {
                Manufacturer = PlainText.Of(reported.Manufacturer),
                Product = PlainText.Of(reported.Product),
                Serial = PlainText.Of(reported.Serial),
                IsBuiltIn = reported.BuiltIn,
                ListedName = reported.ListedName is { } name ? PlainText.Of(name) : null,
            }
        );
    }

    public UsbDevice WithAttributes(UsbDevice device, IReadOnlyList<string> names)
    {
        var values = _devices[device.Port].Attributes;
        return device with
        {
            Attributes = names.ToDictionary(name => name, name => new UsbAttribute(values.GetValueOrDefault(name))),
        };
    }

    private static Dictionary<UsbPort, T> ByPort<T>(IEnumerable<T> items, Func<T, string> nameOf)
    {
        var byPort = new Dictionary<UsbPort, T>();
        foreach (var item in items)
        {
            if (UsbPort.Parse(nameOf(item)) is { } port)
            {
                byPort.TryAdd(port, item);
            }
        }

        return byPort;
    }
}
