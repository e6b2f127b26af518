using System.Globalization;
using Hotplugger.Linux;
using Hotplugger.Usb.Naming;
using Hotplugger.Usb.Wiring;
using Microsoft.Win32.SafeHandles;
using static Tmds.Linux.LibC;

namespace Hotplugger.Usb;

internal sealed class Sysfs(string root = "/sys") : IUsbTree
{
    private static readonly string[] DeviceAttributes =
    [
        "dev",
        "speed",
        "idVendor",
        "idProduct",
        "manufacturer",
        "product",
        "serial",
    ];

    private readonly string _devices = $"{root}/bus/usb/devices";

    public string Root => root;

    public string Folder(UsbPort port) => $"{_devices}/{port}";

    /// <summary>The hub's folder for the port, which exists while the port is empty too.</summary>
    public string PortFolder(UsbPort port)
    {
        var hub = port.Parent;
        string hubInterface = hub.IsRoot ? $"{hub.Bus}-0:1.0" : $"{hub}:1.0";
        return $"{Folder(hub)}/{hubInterface}/{hub}-port{port.Number}";
    }

    /// <summary>Those of the configuration that is set, with their drivers.</summary>
    public List<UsbInterface> Interfaces(UsbPort port)
    {
        var names = Files.Names(Folder(port)).Where(name => name.Contains(':'));
        return [.. names.Select(name => new UsbInterface(name, Files.LinkName($"{Folder(port)}/{name}/driver")))];
    }

    /// <summary>Also true once it has gone. What hung on a pulled hub stays in sysfs until the kernel is done with the hub, and only its node tells.</summary>
    public bool IsBeingUnplugged(DeviceKey device)
    {
        if (!IsPresent(device))
        {
            return true;
        }

        using var node = Files.Open(device.Node, O_RDONLY, out int error);
        return node is null && error == ENODEV;
    }

    /// <summary>The names of the disks, network interfaces or the like that a device provides.</summary>
    /// <param name="kind">A folder of /sys/class.</param>
    public List<string> Provided(UsbPort port, string kind)
    {
        string folder = $"{root}/class/{kind}";
        return
        [
            .. Files.Names(folder).Where(name => DeviceAbove(Files.LinkTarget($"{folder}/{name}")) == port).Order(),
        ];
    }

    /// <summary>Every folder below this one. Most drivers hang theirs on an interface, and some on the device itself.</summary>
    public static IEnumerable<string> Below(string parent)
    {
        // These provide nothing, and a disk has hundreds of files in them.
        var names = Files.Subfolders(parent).Where(name => name is not ("power" or "mq" or "queue" or "queues"));
        return names.Select(name => $"{parent}/{name}").SelectMany(folder => Below(folder).Prepend(folder));
    }

    /// <summary>usbip's driver takes the whole device, and leaves it no interfaces.</summary>
    public bool IsExported(UsbPort port) => Files.LinkName($"{Folder(port)}/driver") == "usbip-host";

    public IReadOnlyList<UsbBus> Buses() => [.. Present().Where(port => port.IsRoot).Select(ReadBus).OfType<UsbBus>()];

    public string? DriverOfController(string address)
    {
        const string UsbClass = "0x0c03";
        string folder = $"{root}/bus/pci/devices/{address}";
        bool isUsb = Files.ReadText($"{folder}/class")?.StartsWith(UsbClass, StringComparison.Ordinal) == true;
        return isUsb ? Files.LinkName($"{folder}/driver") ?? "" : null;
    }

    public IReadOnlyList<UsbPort> Occupied() => [.. Present().Where(port => !port.IsRoot)];

    public PortFacts FactsOf(UsbPort port)
    {
        var link = Files.LinkName($"{PortFolder(port)}/peer") is { } name ? UsbPort.Parse(name) : null;
        string? location = Files.ReadText($"{PortFolder(port)}/location")?.Replace("0x", "");
        return new PortFacts(link, uint.TryParse(location, NumberStyles.HexNumber, null, out uint number) ? number : 0)
        {
            Connector = Files.LinkName($"{PortFolder(port)}/connector"),
            IsInternal = Files.ReadText($"{PortFolder(port)}/connect_type") is "hardwired" or "not used",
        };
    }

    public HubFacts? HubAt(UsbPort port)
    {
        string folder = Folder(port);
        if (!int.TryParse(Files.ReadText($"{folder}/maxchild"), out int count) || count <= 0)
        {
            return null;
        }

        string id = $"{Files.ReadText($"{folder}/idVendor")}:{Files.ReadText($"{folder}/idProduct")}";
        return new HubFacts(count, id, Descriptors.ContainerId(Files.Read($"{folder}/bos_descriptors", out _) ?? []));
    }

    /// <summary>A part of a dock is fixed too, but hangs on a hub that is not.</summary>
    private bool IsBuiltIn(UsbPort port) => port.Lineage().Where(above => !above.IsRoot).All(IsFixed);

    public DeviceKey? KeyAt(UsbPort port)
    {
        if (Files.Status(Folder(port)) is not { } folder)
        {
            return null;
        }

        return NumberAt(port) is { } number ? new DeviceKey(port, number, (uint)folder.Inode) : null;
    }

    /// <summary>Lets the kernel bind a driver to a device or an interface that has none.</summary>
    public void Probe(string name) => Files.Write($"{Root}/bus/usb/drivers_probe", name);

    public bool HasHostDrivers(UsbPort port) => Interfaces(port).Exists(one => one.HasHostDriver) || IsExported(port);

    public Reading Read(UsbPort port, UsbDevice? known = null)
    {
        // The kernel locks the device to read its strings, which can take as long as a reset.
        if (known is not null && IsPresent(known.Key))
        {
            return new(known);
        }

        if (Files.Status(Folder(port)) is not { } folder)
        {
            return default;
        }

        var reading = ReadNew(port, (uint)folder.Inode);
        bool wasReplaced = Files.Status(Folder(port))?.Inode != folder.Inode;
        return wasReplaced ? Read(port) : reading;
    }

    public UsbDevice WithAttributes(UsbDevice device, IReadOnlyList<string> names)
    {
        if (names.Count == 0)
        {
            return device;
        }

        // Asked first, as a configuration that is set in between must not let empty values pass.
        bool isUnconfigured = IsUnconfigured(device.Port);
        var attributes = names.Select(name => KeyValuePair.Create(name, Attribute(device.Port, name)));
        var told = attributes.Where(attribute => !isUnconfigured || !string.IsNullOrEmpty(attribute.Value.Value));
        return device with { Attributes = told.ToDictionary() };
    }

    public bool IsUnconfigured(UsbPort port) => Files.ReadText($"{Folder(port)}/bConfigurationValue") == "";

    /// <summary>The kernel counts each request to the device, whoever makes it.</summary>
    public long CountTransfers(UsbPort port) =>
        long.TryParse(Files.ReadText($"{Folder(port)}/urbnum"), out long count) ? count : 0;

    /// <summary>Returns once the kernel has let go of the device's lock. Unlike a call on its node, this wait ends with the process.</summary>
    public void AwaitLock(UsbPort port) => Files.ReadText($"{Folder(port)}/bConfigurationValue");

    /// <summary>Opens the node of this very device, never of one that has taken its number since.</summary>
    public SafeFileHandle? Open(DeviceKey device, out string problem)
    {
        // The service's own mounts end with it, and /proc would then show QEMU's descriptor under a
        // path without "/dev". Opened through init's mounts, the same file keeps its name.
        string throughInit = $"/proc/1/root{device.Node}";
        bool isSameForInit = Files.Status(throughInit)?.IsSameFileAs(Files.Status(device.Node)) == true;
        var node = Files.Open(isSameForInit ? throughInit : device.Node, O_RDWR, out int error);
        if (node is not null && !IsPresent(device))
        {
            node.Dispose();
            node = null;
            error = ENODEV;
        }

        problem = node is null ? $"cannot open {device.Node}: {Files.Describe(error)}" : "";
        return node;
    }

    public bool IsPresent(DeviceKey device)
    {
        if ((uint?)Files.Status(Folder(device.Port))?.Inode != device.Stamp)
        {
            return false;
        }

        // A number that fails to read is no sign of an unplug.
        return NumberAt(device.Port) is not { } number || number == device.Number;
    }

    /// <summary>The nearest USB device on a path in sysfs. Only devices lie between it and the bus's root hub.</summary>
    private static UsbPort? DeviceAbove(string? path)
    {
        var fromBus = (path ?? "").Split('/').SkipWhile(name => UsbPort.Parse(name) is not { IsRoot: true });
        return fromBus.Select(UsbPort.Parse).TakeWhile(port => port is not null).LastOrDefault();
    }

    private int? NumberAt(UsbPort port) => NumberIn(Files.ReadText($"{Folder(port)}/dev"));

    /// <summary>From the node's "major:minor", which never changes. The attribute devnum is 0 during each reset.</summary>
    private static int? NumberIn(string? dev)
    {
        if (dev?.Split(':') is not [_, string text] || !int.TryParse(text, out int minor))
        {
            return null;
        }

        return (minor % DeviceKey.NodesPerBus) + 1;
    }

    private Reading ReadNew(UsbPort port, uint stamp)
    {
        var attributes = DeviceAttributes.ToDictionary(name => name, name => Attribute(port, name));
        byte[] descriptors = Files.Read($"{Folder(port)}/descriptors", out int error) ?? [];
        if (error != 0)
        {
            return new(null, $"descriptors: {Files.Describe(error)}");
        }

        if (attributes.Values.FirstOrDefault(attribute => attribute.Problem is not null) is { } unreadable)
        {
            return new(null, unreadable.Problem);
        }

        string Text(string name) => attributes[name].Value ?? "";

        if (NumberIn(Text("dev")) is not { } number || !double.TryParse(Text("speed"), out double speed))
        {
            return new(null, "dev or speed: not a number");
        }

        if (Text("idVendor") == "" || Text("idProduct") == "")
        {
            return new(null, "idVendor or idProduct: missing");
        }

        var key = new DeviceKey(port, number, stamp);
        string id = $"{Text("idVendor")}:{Text("idProduct")}";
        var device = UsbDevice.Of(key, id, speed, descriptors) with
        {
            Manufacturer = Text("manufacturer"),
            Product = Text("product"),
            Serial = Text("serial"),
            IsBuiltIn = IsBuiltIn(port),
        };
        var named = device.Product == "" ? device with { ListedName = DeviceNames.Find(device, descriptors) } : device;
        return new(named, IsUnconfigured: IsUnconfigured(port));
    }

    private bool IsFixed(UsbPort port)
    {
        if (
            Files.ReadText($"{Folder(port)}/removable") == "fixed"
            || Files.ReadText($"{PortFolder(port)}/connect_type") == "hardwired"
        )
        {
            return true;
        }

        // The firmware says nothing of the hub inside a VL805, nor of what hangs on an Apple T2's virtual controller.
        string path = Files.LinkTarget(Folder(port)) ?? "";
        bool isOnT2 = path.Contains("bce_vhci") || path.Contains("bce-vhci");
        return port.Depth == 1 && (isOnT2 || HubAt(port)?.Id == Pairing.Vl805Hub);
    }

    // One that fails to read is not one that is absent: an exclusion could depend on it.
    private UsbAttribute Attribute(UsbPort port, string name)
    {
        if (Files.ReadText($"{Folder(port)}/{name}", out int error) is { } text)
        {
            return new UsbAttribute(PlainText.Of(text.Trim()));
        }

        return new UsbAttribute(null, error == ENOENT ? null : $"{name}: {Files.Describe(error)}");
    }

    private IEnumerable<UsbPort> Present() =>
        Files.Names(_devices).Select(UsbPort.Parse).OfType<UsbPort>().Order(UsbPort.TreeOrder);

    private UsbBus? ReadBus(UsbPort hub)
    {
        string? controller = Path.GetDirectoryName(Files.RealPath(Folder(hub)));
        if (controller is null || !double.TryParse(Files.ReadText($"{Folder(hub)}/speed"), out double speed))
        {
            return null;
        }

        int revision = speed switch
        {
            < 480 => 1,
            480 => 2,
            _ => 3,
        };
        string path = controller[root.Length..];
        return new UsbBus(
            hub.Bus,
            path,
            revision,
            ControllerIds.Of(path, device => Files.LinkName($"{root}{device}/subsystem"))
        );
    }
}
