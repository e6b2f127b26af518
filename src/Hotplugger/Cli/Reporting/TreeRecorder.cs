using Hotplugger.Config;
using Hotplugger.Linux;
using Hotplugger.Usb;
using Hotplugger.Usb.Wiring;

namespace Hotplugger.Cli.Reporting;

/// <summary>Writes down all that <see cref="ReportedTree"/> needs to stand in for this host's USB.</summary>
/// <param name="unread">Is told what could not be read.</param>
internal sealed class TreeRecorder(Sysfs sysfs, Configuration config, List<string> unread)
{
    public List<UsbDevice> Devices { get; } = [];

    public ReportedUsb Record()
    {
        var topology = new Topology(sysfs);
        var occupied = sysfs.Occupied();
        foreach (var port in occupied)
        {
            var reading = sysfs.Read(port);
            if (reading.Device is { } device)
            {
                Devices.Add(sysfs.WithAttributes(device, [.. config.AttributeNames()]));
            }
            else
            {
                unread.Add($"the device on {port}: {reading.Problem ?? "it has left"}");
            }
        }

        var hubs = topology.Buses.Select(bus => new UsbPort(bus.Number)).Concat(occupied);
        return new ReportedUsb(
            [
                .. topology.Buses.Select(bus => new ReportedBus(
                    bus.Number,
                    bus.Controller,
                    bus.Revision,
                    bus.ControllerId
                )),
            ],
            [.. hubs.Select(DescribeHub).OfType<ReportedHub>()],
            [.. topology.Ports.Order(UsbPort.TreeOrder).Select(DescribePort)],
            Devices.ConvertAll(Describe)
        );
    }

    private ReportedHub? DescribeHub(UsbPort port) =>
        sysfs.HubAt(port) is { } hub ? new ReportedHub($"{port}", hub.PortCount, hub.Id, hub.ContainerId) : null;

    private ReportedPort DescribePort(UsbPort port)
    {
        var facts = sysfs.FactsOf(port);
        return new ReportedPort($"{port}", facts.Location, facts.Link?.ToString(), facts.Connector, facts.IsInternal);
    }

    private ReportedDevice Describe(UsbDevice device)
    {
        byte[] descriptors = Files.Read($"{sysfs.Folder(device.Port)}/descriptors", out _) ?? [];
        return new ReportedDevice(
            $"{device.Port}",
            device.Key.Number,
            device.Id,
            device.Speed,
            device.Manufacturer,
            device.Product,
            device.Serial,
            device.IsBuiltIn,
            Convert.ToHexStringLower(descriptors),
            [.. sysfs.Interfaces(device.Port).OrderBy(one => one.Number).Select(one => Describe(device, one))],
            device.Attributes.ToDictionary(attribute => attribute.Key, attribute => attribute.Value.Value),
            device.ListedName
        );
    }

    private ReportedInterface Describe(UsbDevice device, UsbInterface present)
    {
        var reader = new HidRequests(sysfs);
        var hid = reader.InterfacesOf(device.Key).Find(one => one.Number == present.Number);
        byte[]? descriptor = hid is null ? null : reader.ReadDescriptor(device.Key, hid, qemu: null);
        if (hid is not null && descriptor is null)
        {
            unread.Add(
                $"the report descriptor of {present.Name}: the host has one only while its own driver has the device"
            );
        }

        return new ReportedInterface(
            present.Number,
            present.Driver,
            descriptor is null ? null : Convert.ToHexStringLower(descriptor)
        );
    }
}
