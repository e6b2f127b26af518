namespace Hotplugger.LabHarness;

/// <summary>
/// A folder laid out like the USB parts of /sys and /dev, for what the lab's emulated hardware cannot
/// show: USB 3 hubs, odd firmware, a thousand devices.
/// </summary>
internal sealed class GeneratedHost : IDisposable
{
    public const string Xhci = "/devices/pci0000:00/0000:00:14.0";

    private readonly Dictionary<string, string> _devPaths = [];
    private readonly Dictionary<string, int> _lastNumbers = [];

    public GeneratedHost()
    {
        foreach (string folder in new[] { "sys/bus/usb/devices", "dev", "run", "lib" })
        {
            Directory.CreateDirectory($"{Root}/{folder}");
        }

        File.WriteAllText($"{Sys}/bus/usb/drivers_probe", "");
    }

    public string Root { get; } = Directory.CreateTempSubdirectory("hotplugger-").FullName;

    public string Sys => $"{Root}/sys";

    public string DevPath(string device) => _devPaths[device];

    /// <summary>Two buses whose equally numbered ports are peers.</summary>
    public GeneratedHost WithXhci(int slowBus = 1, int fastBus = 2, int ports = 12, string controller = Xhci)
    {
        AddBus(slowBus, 480, ports, controller);
        AddBus(fastBus, 5000, ports, controller);
        for (int port = 1; port <= ports; port++)
        {
            Pair($"{slowBus}-{port}", $"{fastBus}-{port}");
        }

        return this;
    }

    public void AddBus(int bus, int speed, int ports, string controller = Xhci) =>
        Create($"usb{bus}", $"{controller}/usb{bus}", new() { ["speed"] = $"{speed}", ["maxchild"] = $"{ports}" });

    public void Pair(string a, string b)
    {
        foreach (var (from, to) in new[] { (a, b), (b, a) })
        {
            Directory.CreateDirectory(PortFolder(from));
            File.CreateSymbolicLink($"{PortFolder(from)}/peer", PortFolder(to));
        }
    }

    public void Plug(
        string device,
        byte usbClass = 3,
        string id = "046d:c52b",
        string product = "Keyboard",
        string? serial = null,
        int ports = 0
    )
    {
        string bus = device.Split('-')[0];
        int number = _lastNumbers.GetValueOrDefault(bus, 1) + 1;
        _lastNumbers[bus] = number;
        int minor = ((int.Parse(bus) - 1) * 128) + number - 1;
        Dictionary<string, string> attributes = new()
        {
            ["devnum"] = $"{number}",
            ["dev"] = $"189:{minor}",
            ["speed"] = "480",
            ["idVendor"] = id[..4],
            ["idProduct"] = id[5..],
            ["product"] = product,
            ["maxchild"] = $"{ports}",
            ["authorized"] = "1",
            ["bConfigurationValue"] = "1",
        };
        if (serial is not null)
        {
            attributes["serial"] = serial;
        }

        string folder = Create(device, $"{_devPaths[Hub(device)]}/{device}", attributes);
        File.WriteAllBytes(
            $"{folder}/descriptors",
            [18, 1, .. new byte[16], 9, 2, 18, 0, 1, 1, 0, 0, 0, 9, 4, 0, 0, 0, usbClass, 0, 0, 0]
        );
        File.WriteAllText($"{Directory.CreateDirectory($"{Root}/dev/bus/usb/{int.Parse(bus):000}")}/{number:000}", "");
    }

    /// <summary>Writes one of a device's attributes.</summary>
    public void Set(string device, string attribute, string value) =>
        File.WriteAllText($"{Sys}{_devPaths[device]}/{attribute}", value + '\n');

    /// <summary>Writes what the firmware says of a port.</summary>
    public void SetOfPort(string port, string attribute, string value) =>
        File.WriteAllText($"{Directory.CreateDirectory(PortFolder(port))}/{attribute}", value + '\n');

    public void SetConnector(string port, string name) =>
        File.CreateSymbolicLink(
            $"{Directory.CreateDirectory(PortFolder(port))}/connector",
            $"{Sys}/class/typec/{name}"
        );

    /// <summary>Puts a device above the USB tree on a bus, such as pci or platform.</summary>
    public void SetSubsystem(string devPath, string subsystem) =>
        File.CreateSymbolicLink($"{Sys}{devPath}/subsystem", $"{Sys}/bus/{subsystem}");

    /// <summary>Has a device provide a node, such as the tty ttyUSB0.</summary>
    public void Provide(string device, string kind, string name)
    {
        var folder = Directory.CreateDirectory($"{Sys}{_devPaths[device]}/{device}:1.0/{kind}/{name}");
        File.CreateSymbolicLink($"{Directory.CreateDirectory($"{Sys}/class/{kind}")}/{name}", folder.FullName);
    }

    public void Unplug(string device)
    {
        File.Delete($"{Sys}/bus/usb/devices/{device}");
        Directory.Delete(Sys + _devPaths[device], recursive: true);
    }

    public string Write(string name, string content)
    {
        File.WriteAllText($"{Root}/{name}", content);
        return $"{Root}/{name}";
    }

    public void Dispose() => Directory.Delete(Root, recursive: true);

    private static string Hub(string port) =>
        port.Contains('.') ? port[..port.LastIndexOf('.')] : $"usb{port.Split('-')[0]}";

    private string PortFolder(string port)
    {
        string hub = Hub(port);
        return $"{Sys}{_devPaths[hub]}/{(port.Contains('.') ? hub : $"{hub[3..]}-0")}:1.0/{hub}-port{port.Split('-', '.')[^1]}";
    }

    private string Create(string name, string devPath, Dictionary<string, string> attributes)
    {
        _devPaths[name] = devPath;
        string folder = Directory.CreateDirectory(Sys + devPath).FullName;
        foreach (var (attribute, value) in attributes)
        {
            File.WriteAllText($"{folder}/{attribute}", value + '\n');
        }

        File.CreateSymbolicLink($"{Sys}/bus/usb/devices/{name}", $"../../..{devPath}");
        return folder;
    }
}
