using System.Globalization;
using System.Text;
using Hotplugger.Linux;
using Hotplugger.Usb;

namespace Hotplugger.Config;

/// <summary>Reads one VM's entry.</summary>
internal static class VmReader
{
    public const int MaxDelaySeconds = 3600;

    private const int MaxName = 100;

    public static IReadOnlyList<string> Keys { get; } =
    [
        "socket",
        "user",
        "libvirt",
        "ports",
        "devices",
        "exclude",
        "hubs",
        "delay",
        "reserve",
        "take_busy",
        "guest_reset",
    ];

    public static VmConfig? Read(ScalarNode name, Node body, string folder, Problems problems)
    {
        string label = $"VM '{PlainText.Excerpt(name.Text)}'";
        if (name.Text.Length is 0 or > MaxName || PlainText.Of(name.Text) != name.Text || name.Text.Contains('\uFFFD'))
        {
            problems.Add(
                name.Place,
                $"{label} needs a name of 1 to {MaxName} printable characters in UTF-8; rename it"
            );
        }

        if (body is not MapNode map)
        {
            problems.Add(
                name.Place,
                $"{label} has no settings; indent 'socket:' or 'libvirt:', and 'ports:', below its name"
            );
            return null;
        }

        var fields = new Fields(map.Entries, Keys, $"in {label}", problems);
        var endpoint = ReadEndpoint(fields, label, name.Place, folder, problems);
        var vm = new VmConfig(name.Text, endpoint ?? new VmEndpoint(null))
        {
            User = fields.Scalar("user")?.Text,
            Ports = ReadPorts(fields, problems),
            Devices = RuleReader.Read(fields, "devices", problems),
            Exclude = RuleReader.Read(fields, "exclude", problems),
            Hubs = [.. fields.Scalars("hubs").Select(hub => hub.Text).Distinct()],
            Delay = ReadDelay(fields.Scalar("delay"), problems),
            Reserve = fields.Choice(
                "reserve",
                ("never", Reserve.Never),
                ("running", Reserve.Running),
                ("always", Reserve.Always)
            ),
            TakeBusy = fields.Choice("take_busy", ("false", false), ("true", true)),
            GuestReset = fields.Choice(
                "guest_reset",
                ("uninitialized", GuestReset.Uninitialized),
                ("off", GuestReset.Off),
                ("on", GuestReset.On)
            ),
        };
        return endpoint is null ? null : vm;
    }

    private static VmEndpoint? ReadEndpoint(Fields fields, string label, Place place, string folder, Problems problems)
    {
        if (fields["socket"] is null && fields["libvirt"] is null)
        {
            problems.Add(
                place,
                $"{label} has no 'socket' and no 'libvirt'; add the path of its QMP socket, or the name of its libvirt domain"
            );
        }

        if (fields["socket"] is not null && fields["libvirt"] is { } second)
        {
            problems.Add(
                second.Place,
                $"{label} has both 'socket' and 'libvirt'; keep 'libvirt' if libvirt runs it, else 'socket'"
            );
        }
        else if (fields["libvirt"] is not null && fields["user"] is { } user)
        {
            problems.Add(
                user.Place,
                "'user' applies only to a 'socket'; remove it, as libvirt gives its QEMU access by itself"
            );
        }

        if (fields.Scalar("socket") is { } socket)
        {
            return ReadSocket(socket, folder, problems) is { } path ? new VmEndpoint(path) : null;
        }

        return fields.Scalar("libvirt") is { } domain ? new VmEndpoint(null, domain.Text) : null;
    }

    private static string? ReadSocket(ScalarNode node, string folder, Problems problems)
    {
        string? problem = node.Text switch
        {
            ['~', ..] => "'~' means nothing to a system service; write the full path",
            var text when PlainText.Of(text) != text => "this path has control characters; remove them",
            var text
                when text.StartsWith("unix:", StringComparison.Ordinal)
                    || text.StartsWith("tcp:", StringComparison.Ordinal) =>
                "'socket' takes only the path of a Unix socket; for '-qmp unix:/run/vm.qmp,server=on,wait=off' write /run/vm.qmp",
            _ => null,
        };
        if (problem is null)
        {
            string path = Path.TrimEndingDirectorySeparator(Path.GetFullPath(node.Text, folder));
            problem =
                Encoding.UTF8.GetByteCount(path) > UnixSockets.MaxPath
                    ? $"Linux limits a socket's full path to {UnixSockets.MaxPath} bytes; move the socket to a shorter one"
                    : OwnedSockets.Objection(path);
            if (problem is null)
            {
                return path;
            }
        }
        problems.Add(node.Place, problem);
        return null;
    }

    private static List<PortEntry> ReadPorts(Fields fields, Problems problems)
    {
        var entries = new List<PortEntry>();
        foreach (var node in fields.List("ports").SelectMany(AsLines))
        {
            if (fields.AsScalar(node, "each entry of 'ports' is one port") is not { } scalar)
            {
                continue;
            }

            if (PortName.Parse(scalar.Text, out string problem) is { } name)
            {
                entries.Add(new PortEntry(name, scalar.Place));
            }
            else
            {
                problems.Add(scalar.Place, problem);
            }
        }

        return entries;
    }

    /// <summary>Pasted without quotes, lines such as "E: DEVPATH=…" and "usb0: host=1-1" are a map to YAML.</summary>
    private static IEnumerable<Node> AsLines(Node node)
    {
        if (node is not MapNode { Entries.Count: > 0 } map)
        {
            return [node];
        }

        return map.Entries.Select(entry =>
            entry.Value is ScalarNode rest ? entry.Key with { Text = $"{entry.Key.Text}: {rest.Text}" } : node
        );
    }

    private static TimeSpan ReadDelay(ScalarNode? node, Problems problems)
    {
        if (node is null)
        {
            return TimeSpan.Zero;
        }

        if (
            double.TryParse(node.Text, NumberStyles.Float, null, out double seconds)
            && seconds is >= 0 and <= MaxDelaySeconds
        )
        {
            return TimeSpan.FromSeconds(seconds);
        }

        problems.Add(
            node.Place,
            $"'{PlainText.Excerpt(node.Text)}' is not a delay; write seconds from 0 to {MaxDelaySeconds}, such as 1 or 0.5"
        );
        return TimeSpan.Zero;
    }
}
