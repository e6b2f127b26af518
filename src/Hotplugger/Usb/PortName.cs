using System.Text.RegularExpressions;

namespace Hotplugger.Usb;

/// <summary>A port as a person wrote it. <see cref="Topology.Resolve"/> says which port that is now.</summary>
/// <param name="Text">The name without what was pasted around it.</param>
/// <param name="Port">Its bus is 0 in a stable name.</param>
/// <param name="Controller">A DEVPATH, or in a stable name udev's id. Null in a kernel name.</param>
/// <param name="Revision">Of the root hub, if the name says.</param>
internal sealed partial record PortName(string Text, UsbPort Port, string? Controller = null, int? Revision = null)
{
    public const string HowToFind = "run 'hotplugger monitor' and plug something into the socket to get its name";

    private const int MaxLength = 1024;

    public bool IsStable => Port.Bus == 0;

    public static PortName? Parse(string input, out string problem)
    {
        problem = $"'{PlainText.Excerpt(input)}' is not a USB port; {HowToFind}";
        if (input.Length > MaxLength)
        {
            return null;
        }

        string text = input.Trim();
        if (DeviceNumber().IsMatch(text))
        {
            problem =
                $"'{PlainText.Excerpt(text)}' is a device number, which changes at each plug, not a port; {HowToFind}";
            return null;
        }
        if (PastedDevPath().Match(text) is { Success: true } pasted)
        {
            return FromDevPath(pasted.Groups["path"].Value);
        }

        if (StableName().Match(text) is { Success: true } stable)
        {
            return FromStable(stable);
        }

        const string Links = "/sys/bus/usb/devices/";
        if (text.StartsWith(Links, StringComparison.Ordinal))
        {
            text = text[Links.Length..].TrimEnd('/');
        }

        return UsbPort.Parse(Interface().Replace(text.ToLowerInvariant(), "")) is { } port
            ? new PortName(port.ToString(), port)
            : null;
    }

    public override string ToString() => Text;

    private static PortName? FromStable(Match match)
    {
        var (chain, revision) = (match.Groups["chain"], match.Groups["revision"]);
        if ((chain.Success ? UsbPort.Parse(0, chain.Value) : default(UsbPort)) is not { } port)
        {
            return null;
        }

        return new PortName(
            match.Groups["name"].Value,
            port,
            match.Groups["controller"].Value,
            revision.Success ? revision.Value[0] - '0' : null
        );
    }

    private static PortName? FromDevPath(string path)
    {
        string[] parts = path.Split('/', StringSplitOptions.RemoveEmptyEntries);
        // A network interface below the device may be called usb1 too, so the root hub is the first such part.
        int root = Array.FindIndex(parts, part => UsbPort.Parse(part) is { IsRoot: true });
        if (root < 2 || UsbPort.Parse(parts[root]) is not { } port)
        {
            return null;
        }

        int at = root + 1;
        for (; at < parts.Length && UsbPort.Parse(parts[at]) is { } next; at++)
        {
            if (next.IsRoot || next.Parent != port)
            {
                return null;
            }

            port = next;
        }
        if (at < parts.Length)
        {
            // Anything else here is a typing error, and reading it as the hub above would give away too much.
            string owner = port.IsRoot ? $"{port.Bus}-0:" : $"{port}:";
            if (!parts[at].StartsWith(owner, StringComparison.Ordinal) || !Interface().IsMatch(parts[at]))
            {
                return null;
            }

            if (
                at + 1 < parts.Length
                && UsbPort.Parse(parts[at + 1]) is { IsRoot: false } socket
                && socket.Parent == port
            )
            {
                port = socket;
            }
            else if (port.IsRoot)
            {
                return null;
            }
        }
        string controller = "/" + string.Join('/', parts[..root]);
        return new PortName($"{controller}/{string.Join('/', port.Lineage().Reverse())}", port, controller);
    }

    [GeneratedRegex(@"^(bus\s+[0-9]+\W+device\s+[0-9]+|/dev/bus/usb/)", RegexOptions.IgnoreCase)]
    private static partial Regex DeviceNumber();

    [GeneratedRegex(
        """^((KERNEL|UDEV)\s*\[[0-9.]+\]\s+[a-z]+\s+|P:\s*|(E:\s*)?DEVPATH\s*==?\s*)?["']?(/sys)?(?<path>/devices/[!#-&(-~]+)["']?,?(\s+\([\w-]+\))?$"""
    )]
    private static partial Regex PastedDevPath();

    [GeneratedRegex(
        @"^((E:\s*)?ID_PATH(_WITH_USB_REVISION)?=)?(?<name>(?<controller>(pci|platform)-[!-~]+)-usb(v(?<revision>[1-4])(-0:(?<chain>[0-9.]+))?|-0:(?<chain>[0-9.]+)))(:[0-9]+\.[0-9]+)?$",
        RegexOptions.IgnoreCase
    )]
    private static partial Regex StableName();

    [GeneratedRegex(@":[0-9]{1,3}\.[0-9]{1,3}$")]
    private static partial Regex Interface();
}
