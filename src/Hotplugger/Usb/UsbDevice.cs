namespace Hotplugger.Usb;

/// <summary>One plug of one device: a replug on the same port gives another key.</summary>
/// <param name="Number">The kernel's device number.</param>
/// <param name="Stamp">
/// The inode of its sysfs folder. Device numbers wrap at 127 and start again with each controller, so
/// alone they could make a new device pass for one that a VM already has.
/// </param>
internal readonly record struct DeviceKey(UsbPort Port, int Number, uint Stamp)
{
    /// <summary>So many minor numbers has each bus.</summary>
    public const int NodesPerBus = 128;

    public string Node => $"/dev/bus/usb/{Port.Bus:000}/{Number:000}";
}

/// <summary>A sysfs attribute: its text, nothing if the device has none, or why it failed to read.</summary>
internal sealed record UsbAttribute(string? Value, string? Problem = null);

/// <param name="Value">By which it is chosen.</param>
/// <param name="Interfaces">Their numbers.</param>
internal sealed record UsbConfiguration(byte Value, IReadOnlyList<byte> Interfaces);

/// <summary>What stays the same while a device is plugged in. Its strings are <see cref="PlainText"/>.</summary>
/// <param name="Id">Vendor and product, as <c>046d:c52b</c>.</param>
/// <param name="Speed">In Mb/s.</param>
/// <param name="Classes">The device's class and those of its interfaces, in every configuration.</param>
internal sealed record UsbDevice(
    DeviceKey Key,
    string Id,
    double Speed,
    IReadOnlyList<byte> Classes,
    string Manufacturer = "",
    string Product = "",
    string Serial = ""
)
{
    public const byte HubClass = 9;
    private const byte StorageClass = 8;

    private static readonly Dictionary<string, UsbAttribute> NoAttributes = [];

    /// <summary>With all that its raw descriptors say.</summary>
    public static UsbDevice Of(DeviceKey key, string id, double speed, byte[] descriptors)
    {
        var endpoints = Descriptors.Endpoints(descriptors);
        bool isSuperSpeed = speed > OddDevices.HighSpeed;
        return new(key, id, speed, Descriptors.Classes(descriptors))
        {
            IsKeyboard = Descriptors.IsKeyboard(descriptors),
            HasBootKeyboard = Descriptors.HasBootKeyboard(descriptors),
            NeedsSuperSpeed = isSuperSpeed && endpoints.Exists(OddDevices.NeedsSuperSpeed),
            IsIsochronous = endpoints.Exists(endpoint => endpoint.Transfer == UsbTransfer.Isochronous),
            HasBursts = isSuperSpeed && endpoints.Exists(endpoint => endpoint.HasBursts),
            WithStreams = isSuperSpeed ? endpoints.Find(endpoint => endpoint.HasStreams) : null,
            Configurations = Descriptors.Configurations(descriptors),
            DefaultConfiguration = Descriptors.DefaultConfiguration(descriptors),
        };
    }

    public UsbPort Port => Key.Port;

    public bool IsHub => Classes.Contains(HubClass);

    /// <summary>A guest may have it mounted, whatever else it is.</summary>
    public bool IsDisk => Classes.Contains(StorageClass);

    /// <summary>It leaves a running VM only when a user asks for it. A keyboard that also has a drive is a keyboard.</summary>
    public bool StaysPut => IsDisk && !IsKeyboard && !HasBootKeyboard;

    public bool IsKeyboard { get; init; }

    public bool HasBootKeyboard { get; init; }

    /// <summary>Those that the config's rules need, as they were at the plug or the last reload.</summary>
    public IReadOnlyDictionary<string, UsbAttribute> Attributes { get; init; } = NoAttributes;

    /// <summary>It runs at SuperSpeed, and QEMU cannot slow it down for a USB 2 port.</summary>
    public bool NeedsSuperSpeed { get; init; }

    public bool IsIsochronous { get; init; }

    /// <summary>See <see cref="UsbEndpoint.HasBursts"/>.</summary>
    public bool HasBursts { get; init; }

    /// <summary>One of its endpoints that need streams, as a UAS disk's do at SuperSpeed.</summary>
    public UsbEndpoint? WithStreams { get; init; }

    public IReadOnlyList<UsbConfiguration> Configurations { get; init; } = [];

    /// <summary>The value of the one that the kernel sets on an open port.</summary>
    public byte? DefaultConfiguration { get; init; }

    /// <summary>QEMU must find it itself: see <see cref="OddDevices.MisreportsItsConfiguration"/>. It shows at the first take.</summary>
    public bool GoesByAddress { get; init; }

    /// <summary>What tells a loader from the firmware that it starts, on one port.</summary>
    public string Identity => $"{Id} {Product} {Speed} {string.Join(',', Classes)}";

    /// <summary>It is part of the machine.</summary>
    public bool IsBuiltIn { get; init; }

    /// <summary>For people, if it names no product itself.</summary>
    public string? ListedName { get; init; }

    public string Name
    {
        get
        {
            if (Product == "")
            {
                return ListedName ?? Id;
            }

            return Product.StartsWith(Manufacturer, StringComparison.OrdinalIgnoreCase)
                ? Product
                : $"{Manufacturer} {Product}";
        }
    }

    public string SpeedText => Speed >= 1000 ? $"{Speed / 1000} Gb/s" : $"{Speed} Mb/s";
}
