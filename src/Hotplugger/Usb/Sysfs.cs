using Hotplugger.Linux;
using Microsoft.Win32.SafeHandles;
using static Tmds.Linux.LibC;

namespace Hotplugger.Usb;

internal sealed class Sysfs(string root = "/sys") : IUsbTree
{
    private readonly string _devices = $"{root}/bus/usb/devices";

    public string Root => root;

    public string Folder(UsbPort port) => $"{_devices}/{port}";

    /// <summary>The hub's folder for the port, which exists while the port is empty too.</summary>
    public string PortFolder(UsbPort port) =>
        $"{Folder(port.Parent)}/{(port.Parent.IsRoot ? $"{port.Bus}-0" : port.Parent)}:1.0/{port.Parent}-port{port.Number}";

    /// <summary>Those of the configuration that is set, with their drivers.</summary>
    public List<UsbInterface> Interfaces(UsbPort port)
    {
        var names = Files.Names(Folder(port)).Where(name => name.Contains(':'));
        return [.. names.Select(name => new UsbInterface(name, Files.LinkName($"{Folder(port)}/{name}/driver")))];
    }

    /// <summary>What hung on a pulled hub stays in sysfs until the kernel is done with the hub. Only its node tells.</summary>
    public static bool IsBeingUnplugged(DeviceKey device)
    {
        using var node = Files.Open(device.Node, O_RDONLY, out int error);
        return node is null && error == ENODEV;
    }

    /// <summary>The names of the disks or network interfaces that a device provides.</summary>
    /// <param name="kind">A folder of /sys/class.</param>
    public List<string> Provided(UsbPort port, string kind)
    {
        string folder = $"{root}/class/{kind}";
        var names = Files.Names(folder).Where(name => Files.LinkTarget($"{folder}/{name}")?.Contains($"/{port}/{port}:") == true);
        return [.. names.Order()];
    }

    public IReadOnlyList<UsbBus> Buses() => [.. Present().Where(port => port.IsRoot).Select(ReadBus).OfType<UsbBus>()];

    public IReadOnlyList<UsbPort> Occupied() => [.. Present().Where(port => !port.IsRoot)];

    public UsbPort? Peer(UsbPort port) => Files.LinkName($"{PortFolder(port)}/peer") is { } name ? UsbPort.Parse(name) : null;

    public int PortCount(UsbPort hub) => int.TryParse(Files.ReadText($"{Folder(hub)}/maxchild"), out int count) ? count : 0;

    public Reading Read(UsbPort port, UsbDevice? known = null)
    {
        // The kernel locks the device to read its strings, which can take as long as a reset.
        if (known is not null && IsPresent(known.Key)) return new(known);

        string folder = Folder(port);
        if (Files.Status(folder) is not { } status) return default;

        string? problem = null;
        if (!(int.TryParse(Text("devnum"), out int number) & double.TryParse(Text("speed"), out double speed)))
            problem ??= "devnum or speed: not a number";
        byte[] descriptors = Files.Read($"{folder}/descriptors", out int failure) ?? [];
        if (failure != 0) problem = $"descriptors: {Files.Describe(failure)}";

        var device = new UsbDevice(
            new DeviceKey(port, number, (uint)status.Inode), $"{Text("idVendor")}:{Text("idProduct")}", speed, Descriptors.Classes(descriptors),
            Text("manufacturer", optional: true), Text("product", optional: true), Text("serial", optional: true))
        {
            IsKeyboard = Descriptors.IsKeyboard(descriptors),
            NeedsSuperSpeed = speed > 480 && Descriptors.HasSuperSpeedOnlyEndpoint(descriptors),
            Configurations = Descriptors.Configurations(descriptors),
        };
        if (Files.Status(folder)?.Inode != status.Inode) return Read(port);
        return problem is null ? new(device) : new(null, problem);

        string Text(string name, bool optional = false)
        {
            string? text = Attribute(port, name, out string? unreadable);
            problem ??= unreadable ?? (optional || !string.IsNullOrEmpty(text) ? null : $"{name}: missing");
            return text ?? "";
        }
    }

    // One that fails to read is not one that is absent: an exclusion could depend on it.
    public string? Attribute(UsbPort port, string name, out string? problem)
    {
        string? text = Files.ReadText($"{Folder(port)}/{name}", out int error);
        problem = error == 0 || error == ENOENT ? null : $"{name}: {Files.Describe(error)}";
        return text is null ? null : PlainText.Of(text.Trim());
    }

    /// <summary>Opens the node of this very device, never of one that has taken its number since.</summary>
    public SafeFileHandle? Open(DeviceKey device, out string problem)
    {
        // The service's own mounts end with it, and /proc would then show QEMU's descriptor under a
        // path without "/dev". Opened through init's mounts, the same file keeps its name.
        string throughInit = $"/proc/1/root{device.Node}";
        var node = Files.Open(Files.Status(throughInit) is { } same && same == Files.Status(device.Node) ? throughInit : device.Node, O_RDWR, out int error);
        if (node is not null && !IsPresent(device))
        {
            node.Dispose();
            (node, error) = (null, ENODEV);
        }
        problem = node is null ? $"cannot open {device.Node}: {Files.Describe(error)}" : "";
        return node;
    }

    public bool IsPresent(DeviceKey device) =>
        (uint?)Files.Status(Folder(device.Port))?.Inode == device.Stamp
        && (!int.TryParse(Files.ReadText($"{Folder(device.Port)}/devnum"), out int number) || number == device.Number);

    private IEnumerable<UsbPort> Present() => Files.Names(_devices).Select(UsbPort.Parse).OfType<UsbPort>().Order(UsbPort.TreeOrder);

    private UsbBus? ReadBus(UsbPort hub)
    {
        if (Path.GetDirectoryName(Files.RealPath(Folder(hub))) is not { } controller
            || !double.TryParse(Files.ReadText($"{Folder(hub)}/speed"), out double speed))
        {
            return null;
        }
        return new UsbBus(hub.Bus, controller[root.Length..], speed switch { < 480 => 1, 480 => 2, _ => 3 });
    }
}
