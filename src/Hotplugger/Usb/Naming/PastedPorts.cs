using System.Text.RegularExpressions;

namespace Hotplugger.Usb.Naming;

/// <summary>Reads a port from the forms in which the kernel, udev, QEMU and Proxmox show one.</summary>
internal static partial class PastedPorts
{
    private const RegexOptions Commented = RegexOptions.IgnoreCase | RegexOptions.IgnorePatternWhitespace;

    /// <summary>The first form that the text has decides, so that a mistake in it is not read as another form.</summary>
    public static PortName? Read(string text)
    {
        if (Find(DevPath(), text) is { } devPath)
        {
            return FromDevPath(devPath.Groups["path"].Value);
        }

        if (Find(StableName(), text) is { } stable)
        {
            return Stable(
                stable.Groups["controller"].Value,
                stable.Groups["revision"].Value,
                stable.Groups["chain"].Value
            );
        }

        if (Find(PathTag(), text) is { } tag)
        {
            return FromTag(tag);
        }

        if (Find(PhysicalPath(), text) is { } physical)
        {
            return Stable(
                ControllerIds.OfKernelName(physical.Groups["controller"].Value),
                "",
                physical.Groups["chain"].Value
            );
        }

        if (Find(UdevRule(), text) is { } rule)
        {
            string value = rule.Groups["value"].Value.TrimEnd('*');
            return Find(DevPath(), value) is { } inRule
                ? FromDevPath(inRule.Groups["path"].Value)
                : FromKernelName(value.TrimEnd(':'));
        }

        if (Find(BusAndPort(), text) is { } parts)
        {
            return FromKernelName($"{parts.Groups["bus"].Value}-{parts.Groups["chain"].Value}");
        }

        return FromKernelName(Find(NamedInLine(), text)?.Groups["name"].Value ?? text);
    }

    /// <summary>For text that looks like a port and holds none of the host's, completing "'…' ".</summary>
    public static string? WhyNoHostPort(string text)
    {
        if (text.Contains("hostport=", StringComparison.Ordinal))
        {
            return "names no bus, so it fits a port on each; add 'hostbus'";
        }

        if (GuestAddress().IsMatch(text))
        {
            return "is a port of the guest, not of the host";
        }

        return TreeLine().IsMatch(text) ? "is one line of 'lsusb -t', which lacks the bus and the hubs above it" : null;
    }

    private static Match? Find(Regex form, string text) => form.Match(text) is { Success: true } match ? match : null;

    private static PortName? FromKernelName(string text)
    {
        const string Links = "/sys/bus/usb/devices/";
        if (text.StartsWith(Links, StringComparison.Ordinal))
        {
            text = text[Links.Length..].TrimEnd('/');
        }

        string name = Interface().Replace(text.ToLowerInvariant(), "");
        return UsbPort.Parse(name) is { } port ? new PortName(port.ToString(), port) : null;
    }

    /// <param name="chain">Empty for the whole bus.</param>
    private static PortName? Stable(string controller, string revision, string chain)
    {
        string bus = revision == "" ? $"{controller}-usb" : $"{controller}-usbv{revision}";
        int? number = revision == "" ? null : int.Parse(revision);
        if (chain == "")
        {
            return number is null ? null : new PortName(bus, default, controller, number);
        }

        return UsbPort.Parse(0, chain) is { } port ? new PortName($"{bus}-0:{chain}", port, controller, number) : null;
    }

    private static PortName? FromTag(Match tag)
    {
        // An interface looks like two more hops. It is known by its 0, which no port has, or by what follows it.
        string[] numbers = tag.Groups["numbers"].Value.Split('_');
        bool endsInInterface = numbers.Length > 2 && (numbers[^1] == "0" || tag.Groups["rest"].Success);
        string chain = string.Join('.', endsInInterface ? numbers[..^2] : numbers);
        return Stable(ControllerIds.FromTag(tag.Groups["controller"].Value), tag.Groups["revision"].Value, chain);
    }

    private static PortName? FromDevPath(string path)
    {
        string[] parts = path.Split('/', StringSplitOptions.RemoveEmptyEntries);

        // A network interface below the device may be called usb1 too, so the root hub is the first such part.
        int root = Array.FindIndex(parts, part => UsbPort.Parse(part) is { IsRoot: true });
        if (
            root < 2
            || UsbPort.Parse(parts[root]) is not { } hub
            || Descend(hub, parts.AsSpan(root + 1)) is not { } port
        )
        {
            return null;
        }

        string controller = "/" + string.Join('/', parts[..root]);
        return new PortName($"{controller}/{string.Join('/', port.Lineage().Reverse())}", port, controller);
    }

    /// <summary>Follows the parts of a DEVPATH that come after the device at this port.</summary>
    private static UsbPort? Descend(UsbPort port, ReadOnlySpan<string> parts)
    {
        if (parts.IsEmpty)
        {
            return port;
        }

        if (UsbPort.Parse(parts[0]) is { } next)
        {
            return IsChild(next, port) ? Descend(next, parts[1..]) : null;
        }

        // Anything but its interface is a typing error, and reading that as the hub above would give away too much.
        string owner = port.IsRoot ? $"{port.Bus}-0:" : $"{port}:";
        if (!parts[0].StartsWith(owner, StringComparison.Ordinal) || !Interface().IsMatch(parts[0]))
        {
            return null;
        }

        // A hub's interface has a folder for each of its ports.
        if (parts.Length > 1 && UsbPort.Parse(parts[1]) is { } socket && IsChild(socket, port))
        {
            return socket;
        }

        return port.IsRoot ? null : port;
    }

    private static bool IsChild(UsbPort port, UsbPort hub) => !port.IsRoot && port.Parent == hub;

    [GeneratedRegex(
        """
            ^( (KERNEL|UDEV)\s*\[[0-9.]+\]\s+[a-z]+\s+ | P:\s* | (E:\s*)?DEVPATH\s*==?\s* )?   # as udevadm prints it
            ["']? ( /sys | (\.\./)*\.\. )?                                                      # or as a link leads to it
            (?<path> /devices/[!\#-&()+-~]+ )
            ["']? ,? ( \s+\([\w-]+\) )? $
            """,
        RegexOptions.IgnorePatternWhitespace
    )]
    private static partial Regex DevPath();

    [GeneratedRegex(
        """
            ^( (E:\s*)?ID_PATH(_WITH_USB_REVISION)?= | (/dev/|S:\s*)?[a-z0-9]+/by-path/ )?
            (?<controller> (pci|platform|amba|acpi|xen)-[!-~]+? ) -usb (v(?<revision>[1-4]))?
            ( -0:(?<chain>[0-9.]+) ( :[0-9]+\.[0-9]+ )? ( -[a-z][!-~]* )? )?    # the interface, and what hangs on it
            ( \s+->\s.* )? $                                                    # as ls -l goes on
            """,
        Commented
    )]
    private static partial Regex StableName();

    [GeneratedRegex(
        """
            ^( (E:\s*)?ID_PATH_TAG= )?
            (?<controller> (pci|platform|amba|acpi|xen)-[0-9a-z_-]+? ) -usb (v(?<revision>[1-4]))?
            -0_(?<numbers>[0-9_]+) (?<rest> -[a-z][!-~]* )? $
            """,
        Commented
    )]
    private static partial Regex PathTag();

    // As in /proc/bus/input/devices. The controller's name may itself end in digits and a dash.
    [GeneratedRegex(@"^(P:\s*Phys=)?usb-(?<controller>[!-.0-~]+)-(?<chain>[0-9.]+)(/input[0-9]+)?$")]
    private static partial Regex PhysicalPath();

    [GeneratedRegex("""(^|,\s*)(KERNELS?|DEVPATH)=="(?<value>([0-9]+-|/devices/)[^"]*)""")]
    private static partial Regex UdevRule();

    [GeneratedRegex(
        """
            ^(?=.*\bhostbus=(?<bus>[0-9]+)\b) .*\bhostport=(?<chain>[0-9.]+)(?![^\s,"'\\])      # QEMU's usb-host
            | ^Bus\s(?<bus>[0-9]+),\sAddr\s[0-9]+,\sPort\s(?<chain>[0-9.]+)(,|$)                # its info usbhost
            """,
        Commented
    )]
    private static partial Regex BusAndPort();

    [GeneratedRegex(
        """
            ^(usb[0-9]+:\s*)? (usb3=[01],)? (host=)? (?<name>[0-9]+-[0-9.]+) (,usb3=[01])? $    # Proxmox
            | (^|[\]:]\s) usb\s (?<name> [0-9]+-[0-9.]+ | [0-9a-z.-]+-port[0-9]+ ) :(\s|$)      # the kernel's log
            """,
        Commented
    )]
    private static partial Regex NamedInLine();

    [GeneratedRegex(@":[0-9]{1,3}\.[0-9]{1,3}$")]
    private static partial Regex Interface();

    [GeneratedRegex("""<address\s.*type=["']usb|\bport=[0-9]""")]
    private static partial Regex GuestAddress();

    [GeneratedRegex(@"\bPort\s+[0-9]+:\s+Dev\s+[0-9]")]
    private static partial Regex TreeLine();
}
