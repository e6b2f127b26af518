using Hotplugger.Linux;

namespace Hotplugger.Usb.Naming;

/// <summary>Finds a name for a device that gives none itself.</summary>
internal static class DeviceNames
{
    private const string VendorKey = "ID_VENDOR_FROM_DATABASE=";
    private const string ModelKey = "ID_MODEL_FROM_DATABASE=";

    private static readonly string[] HardwareDatabases =
    [
        "/usr/lib/udev/hwdb.d/20-usb-vendor-model.hwdb",
        "/lib/udev/hwdb.d/20-usb-vendor-model.hwdb",
    ];
    private static readonly string[] IdLists =
    [
        "/usr/share/hwdata/usb.ids",
        "/usr/share/misc/usb.ids",
        "/var/lib/usbutils/usb.ids",
    ];

    private static readonly Dictionary<byte, string> ClassWords = new()
    {
        [0x0e] = "camera",
        [0x01] = "audio device",
        [0x02] = "serial or network adapter",
        [0x06] = "camera or scanner",
        [0x07] = "printer",
        [0x08] = "storage device",
        [0x09] = "hub",
        [0x0b] = "smart card reader",
        [0xe0] = "wireless adapter",
        [0x03] = "input device",
        [0x11] = "USB-C adapter",
    };

    /// <summary>From udev's database, then usb.ids, then its class in words.</summary>
    public static string Find(UsbDevice device, byte[] descriptors)
    {
        // udev makes its entry only after the kernel's event, so the list that it works from is read too.
        IEnumerable<Func<Listing>> sources =
        [
            () => InUdevEntry(device.Key),
            () => InHardwareDatabase(LinesOf(HardwareDatabases), device.Id),
            () => InIdList(LinesOf(IdLists), device.Id),
        ];
        string? vendor = device.Manufacturer == "" ? null : device.Manufacturer;
        foreach (var source in sources)
        {
            var listing = source();
            vendor ??= listing.Vendor;
            if (listing.Model is { } model)
            {
                return PlainText.Of($"{vendor} {model}".Trim());
            }
        }

        return PlainText.Of($"{vendor ?? "USB"} {KindOf(device, descriptors)} {device.Id}");
    }

    /// <summary>Each entry is a pattern such as <c>usb:v046DpC52B*</c>, with its name on the next line.</summary>
    public static Listing InHardwareDatabase(IEnumerable<string> lines, string id)
    {
        string[] parts = id.ToUpperInvariant().Split(':');
        string vendorPattern = $"usb:v{parts[0]}*";
        string modelPattern = $"usb:v{parts[0]}p{parts[^1]}*";
        string? vendor = null;
        string previous = "";
        foreach (string line in lines)
        {
            if (previous == vendorPattern)
            {
                vendor = ValueOf(line, VendorKey);
            }
            else if (previous == modelPattern)
            {
                return new Listing(vendor, ValueOf(line, ModelKey));
            }

            previous = line;
        }

        return new Listing(vendor, null);
    }

    /// <summary>Each vendor starts a line, and its products follow, indented by a tab.</summary>
    public static Listing InIdList(IEnumerable<string> lines, string id)
    {
        string[] parts = id.Split(':');
        string vendorKey = $"{parts[0]}  ";
        string modelKey = $"\t{parts[^1]}  ";
        var fromVendor = lines.SkipWhile(line => !line.StartsWith(vendorKey, StringComparison.Ordinal));
        List<string> block =
        [
            .. fromVendor.TakeWhile((line, index) => index == 0 || line.StartsWith('\t') || line.StartsWith('#')),
        ];
        string? model = block.Find(line => line.StartsWith(modelKey, StringComparison.Ordinal));
        return new Listing(block.FirstOrDefault()?[vendorKey.Length..], model?[modelKey.Length..]);
    }

    private static Listing InUdevEntry(DeviceKey device)
    {
        string[] lines = (Files.ReadText(Udev.EntryOf(device)) ?? "").Split('\n');
        string? Find(string key) =>
            lines.Select(line => ValueOf(line, $"E:{key}")).FirstOrDefault(value => value is not null);

        return new Listing(Find(VendorKey), Find(ModelKey));
    }

    private static string KindOf(UsbDevice device, byte[] descriptors)
    {
        if (Descriptors.IsBluetooth(descriptors))
        {
            return "Bluetooth adapter";
        }

        if (device.IsKeyboard)
        {
            return "keyboard";
        }

        return ClassWords.FirstOrDefault(entry => device.Classes.Contains(entry.Key)).Value ?? "device";
    }

    private static string? ValueOf(string line, string key)
    {
        string text = line.TrimStart();
        return text.StartsWith(key, StringComparison.Ordinal) ? text[key.Length..] : null;
    }

    private static IEnumerable<string> LinesOf(string[] places)
    {
        using var file = places
            .Select(place => Files.Open(place, Tmds.Linux.LibC.O_RDONLY, out _))
            .FirstOrDefault(handle => handle is not null);
        if (file is null)
        {
            yield break;
        }

        using var reader = new StreamReader(new FileStream(file, FileAccess.Read));
        while (reader.ReadLine() is { } line)
        {
            yield return line;
        }
    }

    public sealed record Listing(string? Vendor, string? Model);
}
