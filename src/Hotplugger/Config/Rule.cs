using Hotplugger.Usb;

namespace Hotplugger.Config;

/// <summary>One entry of <c>devices</c> or <c>exclude</c>. Every part that is set must match. Texts are <see cref="Glob"/>s.</summary>
internal sealed record Rule(Place Place)
{
    public string? Port { get; init; }

    /// <summary>Set if <see cref="Port"/> is no pattern.</summary>
    public PortName? PortName { get; init; }

    /// <summary>In the form of <see cref="UsbDevice.Id"/>.</summary>
    public string? Id { get; init; }

    public string? Serial { get; init; }

    public string? Manufacturer { get; init; }

    public string? Product { get; init; }

    public string? Class { get; init; }

    public IReadOnlyList<(string Name, string Value)> Attributes { get; init; } = [];

    /// <summary>Leaves out the attributes, which have to be read from the device.</summary>
    public bool Fits(UsbDevice device, Topology topology) =>
        Fits(Id, device.Id) && Fits(Serial, device.Serial) && Fits(Manufacturer, device.Manufacturer) && Fits(Product, device.Product)
        && (Class is null || device.Classes.Any(code => UsbClasses.Matches(Class, code)))
        && (Port is null || topology.Covering(device.Port).Any(port => IsNamed(port, topology)));

    private static bool Fits(string? pattern, string text) => pattern is null || Glob.Matches(pattern, text);

    private bool IsNamed(UsbPort port, Topology topology) => PortName is not null
        ? topology.Resolve(PortName).Port == port
        : Fits(Port, port.ToString()) || (topology.BusOf(port) is { } bus && (Fits(Port, bus.StableName(port)) || Fits(Port, bus.DevPath(port))));
}
