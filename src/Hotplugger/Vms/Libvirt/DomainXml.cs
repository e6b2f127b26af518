using System.Xml;
using System.Xml.Linq;
using Hotplugger.Config;
using Hotplugger.Usb;

namespace Hotplugger.Vms.Libvirt;

/// <summary>The USB side of a running domain's XML.</summary>
internal sealed class DomainXml
{
    /// <summary>libvirt keeps only aliases that start with this.</summary>
    private const string UserAlias = "ua-";

    private const int MaxPorts = 15;
    public const string QemuNamespace = "http://libvirt.org/schemas/domain/qemu/1.0";
    private const string NodePassing = "usb-host.hostdevice";

    /// <summary>How <see cref="PassesByAddress"/> is brought about.</summary>
    public const string HowToPassByAddress =
        $"with 'virsh edit', add xmlns:qemu='{QemuNamespace}' to <domain>, and <qemu:capabilities><qemu:del capability='{NodePassing}'/></qemu:capabilities> within it; then shut the domain down and start it";

    private static readonly Remedies Remedies = new(
        "add <controller type='usb' model='qemu-xhci' ports='15'/> to the domain, or a USB 3 controller in virt-manager",
        "unplug another device, or set ports='15' on the domain's USB controller"
    );

    private readonly Dictionary<GuestBus, int> _indexes = [];
    private readonly List<XElement> _hostdevs;
    private readonly HashSet<(int? Bus, int? Port)> _taken;

    /// <exception cref="GarbageException">It is not XML.</exception>
    public DomainXml(string xml)
    {
        var domain = Load(xml);
        var devices = domain.Elements("devices").Elements().ToList();
        bool hasMacvtap = devices.Exists(device => device.Name == "interface" && Text(device, "type") == "direct");
        HasMacvtapUnderAppArmor = hasMacvtap && domain.Elements("seclabel").Any(IsRebuiltByAppArmor);
        var removed = domain
            .Elements(XName.Get("capabilities", QemuNamespace))
            .Elements(XName.Get("del", QemuNamespace));
        IsConfidential = domain.Element("launchSecurity") is not null;
        EndsAtReset = domain.Element("on_reboot")?.Value == "destroy";
        PassesByAddress = removed.Any(capability => Text(capability, "capability") == NodePassing);
        _hostdevs = devices.FindAll(device => device.Name == "hostdev" && Text(device, "type") == "usb");

        // An EHCI and its companions share an index.
        var controllers = devices.Where(device => device.Name == "controller" && Text(device, "type") == "usb");
        foreach (var group in controllers.GroupBy(controller => Number(controller, "index") ?? 0))
        {
            var shapes = group.Select(Shape).ToList();
            string name = Text(group.First().Element("alias"), "name") ?? $"usb{group.Key}";
            var bus = new GuestBus(
                $"{name}.0",
                shapes.Sum(shape => shape.Full),
                shapes.Max(shape => shape.High),
                shapes.Max(shape => shape.Super)
            );
            if (bus.Ports > 0)
            {
                _indexes[bus] = group.Key;
            }
        }

        _taken = [.. devices.Select(Address)];
    }

    public bool HasMacvtapUnderAppArmor { get; }

    public bool EndsAtReset { get; }

    public bool IsConfidential { get; }

    /// <summary>libvirt tells its QEMU the address of each device, and not the node.</summary>
    public bool PassesByAddress { get; }

    public static string Alias(DeviceKey key) => UserAlias + GuestId.Of(key);

    /// <param name="hidden">Those that are taken by devices which the XML does not show.</param>
    public GuestPorts PortsWithout(IReadOnlyCollection<GuestAddress> hidden) =>
        new(
            [.. _indexes.Keys],
            port => _taken.Contains((_indexes[port.Bus], port.Number)) || hidden.Contains(port.Address),
            Remedies
        );

    /// <summary>Our hostdevs. One that was gone when a saved domain was restored is marked as missing.</summary>
    public List<GuestDevice> Ours()
    {
        var devices = new List<GuestDevice>();
        foreach (var hostdev in _hostdevs)
        {
            if (KeyOf(hostdev) is { } key && !devices.Exists(device => device.Key == key))
            {
                devices.Add(new GuestDevice(key, !IsMissing(hostdev), Address: GuestAddressOf(hostdev)));
            }
        }

        return devices;
    }

    /// <summary>The hostdevs that someone else added.</summary>
    public List<OwnPassthrough> OwnHostdevs(string remedy) =>
        [
            .. _hostdevs
                .Where(hostdev => KeyOf(hostdev) is null)
                .Select(hostdev => Describe(hostdev.Element("source"), remedy)),
        ];

    /// <summary>Whether a hostdev that someone else added has this device.</summary>
    public bool OthersPass(DeviceKey key)
    {
        var inUse = _hostdevs.Where(hostdev => KeyOf(hostdev) is null && !IsMissing(hostdev));
        return inUse.Any(hostdev => SourceOf(hostdev) == (key.Port.Bus, key.Number));
    }

    /// <summary>
    /// What makes libvirt remove our hostdev for this device. It takes the first with that source, whatever its
    /// alias, so this is null if that is another one.
    /// </summary>
    public string? SingleOut(DeviceKey key)
    {
        var ours = _hostdevs.Find(hostdev => KeyOf(hostdev) == key);
        if (ours is null || SourceOf(ours) is not (int bus, int number))
        {
            return null;
        }

        var first = _hostdevs.Find(hostdev => SourceOf(hostdev) == (bus, number));
        return first == ours
            ? $"<hostdev mode='subsystem' type='usb'><source><address bus='{bus}' device='{number}'/></source></hostdev>"
            : null;
    }

    // The numbers have no leading zeros, which libvirt would read as octal. It is not optional, since
    // libvirt would then attach a device that has just gone as a usb-host with no filter.
    // With its ids, a snapshot's domain does not open another kind of device that has taken the number.
    public string Hostdev(UsbDevice device, GuestPort port, GuestReset reset)
    {
        string resetOption = reset == GuestReset.Uninitialized ? "" : $" guestReset='{reset.Word()}'";
        string[] id = device.Id.Split(':');

        // libvirt refuses an id of 0.
        string ids = id.Contains("0000") ? "" : $"<vendor id='0x{id[0]}'/><product id='0x{id[1]}'/>";
        return $"""
            <hostdev mode='subsystem' type='usb'>
              <source{resetOption}>
                {ids}<address bus='{device.Port.Bus}' device='{device.Key.Number}'/>
              </source>
              <alias name='{Alias(device.Key)}'/>
              <address type='usb' bus='{_indexes[port.Bus]}' port='{port.Number}'/>
            </hostdev>
            """;
    }

    private static OwnPassthrough Describe(XElement? source, string remedy)
    {
        string? vendor = Text(source?.Element("vendor"), "id");
        string? product = Text(source?.Element("product"), "id");
        if (vendor is not null)
        {
            string id = PlainText.Excerpt($"{vendor}:{product}".Replace("0x", ""));
            return new OwnPassthrough($"hostdev for {id}", remedy, device => device.Id == id);
        }

        var address = source?.Element("address");
        int? bus = Number(address, "bus");
        if (Text(address, "port") is { } chain)
        {
            string port = PlainText.Excerpt($"{bus}-{chain}");
            return new OwnPassthrough($"hostdev for port {port}", remedy, device => device.Port.ToString() == port);
        }

        int? number = Number(address, "device");
        return new OwnPassthrough($"hostdev for bus {bus}, device {number}", remedy, device =>
            device.Port.Bus == bus && device.Key.Number == number
        );
    }

    private GuestAddress? GuestAddressOf(XElement hostdev)
    {
        var (index, port) = Address(hostdev);
        var bus = _indexes.Keys.FirstOrDefault(one => _indexes[one] == index);
        return bus is not null && port is { } number ? new GuestAddress(bus.Name, number) : null;
    }

    private static XElement Load(string xml)
    {
        try
        {
            using var reader = XmlReader.Create(
                new StringReader(xml),
                new XmlReaderSettings { DtdProcessing = DtdProcessing.Prohibit, IgnoreWhitespace = true }
            );
            return XElement.Load(reader);
        }
        catch (XmlException)
        {
            throw new GarbageException("malformed XML");
        }
    }

    private static GuestBus Shape(XElement controller) =>
        Text(controller, "model") switch
        {
            "qemu-xhci" or "nec-xhci" => Xhci(Math.Min(Number(controller, "ports") ?? 4, MaxPorts)),
            "ehci" or "ich9-ehci1" => new("", Full: 0, High: 6),
            "pci-ohci" => new("", Full: 3),
            "none" => new("", Full: 0),
            _ => new("", Full: 2),
        };

    private static bool IsRebuiltByAppArmor(XElement label) =>
        Text(label, "model") == "apparmor" && Text(label, "relabel") == "yes";

    private static GuestBus Xhci(int ports) => new("", ports, ports, ports);

    private static (int? Bus, int? Port) Address(XElement device) =>
        device.Element("address") is { } address && Text(address, "type") == "usb"
            ? (Number(address, "bus"), Number(address, "port"))
            : default;

    private static (int? Bus, int? Device) SourceOf(XElement hostdev)
    {
        var address = hostdev.Element("source")?.Element("address");
        return (Number(address, "bus"), Number(address, "device"));
    }

    private static DeviceKey? KeyOf(XElement hostdev)
    {
        string alias = Text(hostdev.Element("alias"), "name") ?? "";
        return alias.StartsWith(UserAlias, StringComparison.Ordinal) ? GuestId.Parse(alias[UserAlias.Length..]) : null;
    }

    private static bool IsMissing(XElement hostdev) => Text(hostdev.Element("source"), "missing") == "yes";

    private static string? Text(XElement? element, string attribute) => element?.Attribute(attribute)?.Value;

    private static int? Number(XElement? element, string attribute) =>
        int.TryParse(Text(element, attribute), out int number) && number >= 0 ? number : null;
}
