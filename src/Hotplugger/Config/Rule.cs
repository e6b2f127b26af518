using Hotplugger.Usb;
using Hotplugger.Usb.Naming;
using Hotplugger.Usb.Wiring;

namespace Hotplugger.Config;

/// <summary>One entry of <c>devices</c>, <c>exclude</c>, <c>required</c> or <c>quirks</c>. Every part that is set must match. Texts are <see cref="Glob"/>s.</summary>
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

    /// <summary>For devices that it does not match after all. These have none of their own.</summary>
    public IReadOnlyList<Rule> Except { get; init; } = [];

    /// <summary>The attributes without which it cannot be said whether it matches.</summary>
    public IEnumerable<string> AttributeNames =>
        Except.Prepend(this).SelectMany(rule => rule.Attributes).Select(attribute => attribute.Name);

    /// <summary>The rule for this very device: its id, and its serial if it has one.</summary>
    public static Rule For(UsbDevice device) => new(Place.Start) { Id = device.Id, Serial = Literal(device.Serial) };

    /// <summary>With all that the device says of itself.</summary>
    public static Rule Describing(string id, string manufacturer, string product, string serial) =>
        new(Place.Start)
        {
            Id = id,
            Manufacturer = Literal(manufacturer),
            Product = Literal(product),
            Serial = Literal(serial),
        };

    /// <summary>As it could be written in the config.</summary>
    public override string ToString()
    {
        (string Key, string? Value)[] parts =
        [
            ("port", Port),
            ("id", Id),
            ("serial", Serial),
            ("manufacturer", Manufacturer),
            ("product", Product),
            ("class", Class),
        ];
        var settings = parts.Where(part => part.Value is not null).Select(part => Setting(part.Key, $"{part.Value}"));
        string attributes = string.Join(", ", Attributes.Select(attribute => Setting(attribute.Name, attribute.Value)));
        settings = attributes == "" ? settings : settings.Append($"attr: {{{attributes}}}");
        settings = Except.Count == 0 ? settings : settings.Append($"except: [{string.Join(", ", Except)}]");
        return $"{{{string.Join(", ", settings)}}}";

        static string Setting(string key, string value) => $"{key}: {ConfigDocument.Quote(value)}";
    }

    public bool Matches(UsbDevice device, Topology topology) =>
        Fits(device, topology) && FitsAttributes(device) && !Except.Any(rule => rule.Matches(device, topology));

    /// <summary>Leaves out the exceptions and the attributes, which may not have been read.</summary>
    public bool Fits(UsbDevice device, Topology topology)
    {
        bool fitsProduct = FitsInAnySpelling(Product, device.Product) || FitsInAnySpelling(Product, device.Name);
        bool fitsNames = fitsProduct && FitsInAnySpelling(Manufacturer, device.Manufacturer) && FitsSerial(device);
        return Fits(Id, device.Id) && fitsNames && FitsClass(device) && FitsPort(device.Port, topology);
    }

    private bool FitsAttributes(UsbDevice device) =>
        Attributes.All(wanted =>
            device.Attributes.GetValueOrDefault(wanted.Name)?.Value is { } value && Glob.Matches(wanted.Value, value)
        );

    private static string? Literal(string text) => text == "" ? null : Glob.Escape(text);

    private static bool Fits(string? pattern, string text) => pattern is null || Glob.Matches(pattern, text);

    /// <summary>People copy values from udev, which has underscores for spaces and most signs.</summary>
    private static bool FitsInAnySpelling(string? pattern, string text)
    {
        if (pattern?.ToLowerInvariant() is not { } lower)
        {
            return true;
        }

        return Fits(lower, text.ToLowerInvariant())
            || (lower.Contains('_') && Fits(lower, UdevSpelling.Of(text).ToLowerInvariant()));
    }

    private bool FitsSerial(UsbDevice device)
    {
        if (FitsInAnySpelling(Serial, device.Serial))
        {
            return true;
        }

        // A disk's link has the maker and the model that the drive gives, which only the host's driver can ask for.
        string? inLink = UdevSpelling.SerialInLink($"{Serial}");
        bool endsWithIt =
            device.Serial != ""
            && inLink?.EndsWith($"_{UdevSpelling.Of(device.Serial)}", StringComparison.OrdinalIgnoreCase) == true;
        return endsWithIt
            || (Serial?.Contains('_') == true && FitsInAnySpelling(inLink ?? Serial, UdevSpelling.SerialOf(device)));
    }

    private bool FitsClass(UsbDevice device) =>
        Class is null || device.Classes.Any(code => UsbClasses.Matches(Class, code));

    private bool FitsPort(UsbPort port, Topology topology) =>
        Port is null || topology.Covering(port).Any(covering => IsNamed(covering, topology));

    private bool IsNamed(UsbPort port, Topology topology)
    {
        if (PortName is not null)
        {
            return topology.Resolve(PortName).Port == port;
        }

        string[] names = topology.BusOf(port)?.AllNames(port) ?? [port.ToString()];
        return names.Any(name => Fits(Port, name));
    }
}
