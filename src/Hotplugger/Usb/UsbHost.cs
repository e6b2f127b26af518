using Hotplugger.Linux;
using static Tmds.Linux.LibC;

namespace Hotplugger.Usb;

/// <summary>Moves devices between the host's drivers and none, through sysfs.</summary>
internal sealed class UsbHost(Sysfs sysfs, OpenFiles openFiles) : IUsbHost
{
    /// <summary>The driver that the kernel shows for an interface that a program has claimed.</summary>
    private const string ProgramDriver = "usbfs";

    private readonly PortClaims _claims = new(sysfs);

    public Refusal? Take(UsbDevice device, bool takeBusy, bool isInNoVm)
    {
        if (!IsAuthorized(device.Port))
            return new(RefusalKind.Unauthorized, "it is not authorized; it follows once you allow it, as with 'usbguard allow-device'");

        var interfaces = Interfaces(device.Port);
        if (interfaces.Exists(one => one.Driver == ProgramDriver))
            return Claimed(openFiles.Find(device.Key.Node, _ => true)?.ToString() ?? "a program");
        // QEMU unbinds every driver as it opens a device, but claims it only when the guest configures it.
        if (!isInNoVm && !interfaces.Exists(one => one.IsHosts) && QemuWith(device) is { } qemu) return Claimed(qemu.ToString());

        // QEMU cannot use a device that has no configuration, and a claimed port leaves it with none.
        if (Configure(device.Port) is > 0 and var error)
            return Unplugged(device) ?? new(RefusalKind.Failed, $"the kernel cannot configure it ({Files.Describe(error)}); try another cable, or a powered hub");
        return Unbind(device, takeBusy) ?? Unplugged(device);

        static Refusal Claimed(string program) => new(RefusalKind.Busy, $"{PlainText.Of(program)} has claimed it; it follows when that program lets go");
    }

    // QEMU would unbind them too, but a frozen one only later, when the host may have mounted the disk.
    public Refusal? Unbind(UsbDevice device, bool takeBusy)
    {
        var bound = Interfaces(device.Port).FindAll(one => one.IsHosts);
        if (bound.Count == 0) return null;

        using var use = new HostUse(sysfs, openFiles);
        if (!takeBusy && use.Find(device.Port) is { } reason)
            return new(RefusalKind.Busy, $"the host is using it: {PlainText.Of(reason)}; it follows once it is free, or set 'take_busy: true'");
        if (!sysfs.IsPresent(device.Key)) return null;
        // By the driver's name, so that a claim that QEMU has made meanwhile stays.
        foreach (var (name, driver) in bound) Files.Write($"{sysfs.Root}/bus/usb/drivers/{driver}/unbind", name);
        return null;
    }

    public bool GiveBack(UsbDevice device, bool isInNoVm)
    {
        var port = device.Port;
        if (!sysfs.IsPresent(device.Key) || !IsAuthorized(port)) return true;

        var interfaces = Interfaces(port);
        bool hostHasSome = interfaces.Exists(one => one.IsHosts);
        if (interfaces.Exists(one => one.Driver == ProgramDriver))
        {
            // A dying QEMU's descriptors leave /proc a moment before the kernel ends its claims.
            return openFiles.Find(device.Key.Node, _ => true) is { IsQemu: false };
        }
        if (!isInNoVm && !hostHasSome && !device.IsHub && QemuWith(device) is not null) return false;

        // The guest, or we, chose the configuration. The kernel chooses its own when it binds the device anew.
        if (!hostHasSome && Configurations(port).Length > 1)
        {
            Files.Write($"{sysfs.Folder(port)}/driver/unbind", port.ToString());
            Probe(port.ToString());
        }
        Configure(port);
        foreach (var (name, _) in Interfaces(port).Where(one => one.Driver is null)) Probe(name);
        return true;
    }

    public string? Claim(UsbPort port) => _claims.Claim(port);

    public void Release(UsbPort port) => _claims.Release(port);

    /// <summary>What hung on a pulled hub stays in sysfs until the kernel is done with the hub. Only its node tells.</summary>
    private static Refusal? Unplugged(UsbDevice device)
    {
        using var node = Files.Open(device.Key.Node, O_RDONLY, out int error);
        return node is null && error == ENODEV ? new(RefusalKind.Later, "it is being unplugged") : null;
    }

    private Opener? QemuWith(UsbDevice device) => openFiles.Find(device.Key.Node, opener => opener.IsQemu);

    private bool IsAuthorized(UsbPort port) =>
        sysfs.Interfaces(port).Prepend(".").All(name => Files.ReadText($"{sysfs.Folder(port)}/{name}/authorized") != "0");

    private List<Interface> Interfaces(UsbPort port) =>
        [.. sysfs.Interfaces(port).Select(name => new Interface(name, Files.LinkName($"{sysfs.Folder(port)}/{name}/driver")))];

    private byte[] Configurations(UsbPort port) => Descriptors.Configurations(Files.Read($"{sysfs.Folder(port)}/descriptors", out _) ?? []);

    /// <summary>Sets the first configuration if none is set. Returns errno, or 0.</summary>
    private int Configure(UsbPort port)
    {
        string attribute = $"{sysfs.Folder(port)}/bConfigurationValue";
        return Files.ReadText(attribute) == "" && Configurations(port) is [var first, ..] ? Files.Write(attribute, first.ToString()) : 0;
    }

    private void Probe(string name) => Files.Write($"{sysfs.Root}/bus/usb/drivers_probe", name);

    private readonly record struct Interface(string Name, string? Driver)
    {
        public bool IsHosts => Driver is not (null or ProgramDriver);
    }
}
