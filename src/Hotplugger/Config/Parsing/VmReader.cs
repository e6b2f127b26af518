using System.Globalization;
using Hotplugger.Usb;
using Hotplugger.Usb.Naming;

namespace Hotplugger.Config.Parsing;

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
        "libvirt_socket",
        "proxmox",
        "ports",
        "devices",
        "exclude",
        "required",
        "hubs",
        "delay",
        "reserve",
        "take_busy",
        "guest_reset",
        "quirks",
        "cold_plug",
        "must_run",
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
                $"{label} has no settings; indent 'socket:', 'libvirt:' or 'proxmox:', and 'ports:', below its name"
            );
            return null;
        }

        var fields = new Fields(map.Entries, Keys, $"in {label}", problems);
        var endpoint = EndpointReader.Read(fields, label, name.Place, folder, problems);
        var vm = new VmConfig(name.Text, endpoint ?? new VmEndpoint(null))
        {
            User = fields.Scalar("user")?.Text,
            Ports = ReadPorts(fields, problems),
            Devices = RuleReader.Read(fields, "devices", problems),
            Exclude = RuleReader.Read(fields, "exclude", problems),
            Required = RuleReader.Read(fields, "required", problems),
            Hubs = [.. fields.Scalars("hubs").Select(hub => hub.Text).Distinct()],
            Delay = ReadDelay(fields.Scalar("delay"), problems),
            Reserve = fields.Choice(
                "reserve",
                ("running", Reserve.Running),
                ("never", Reserve.Never),
                ("always", Reserve.Always)
            ),
            TakeBusy = fields.Flag("take_busy"),
            GuestReset = ReadGuestReset(fields),
            Quirks = QuirkReader.Read(fields, problems),
            ColdPlug = fields.Flag("cold_plug"),
            MustRun = fields.Flag("must_run"),
        };
        return endpoint is null ? null : vm;
    }

    public static GuestReset ReadGuestReset(Fields fields) =>
        fields.Choice(
            "guest_reset",
            ("uninitialized", GuestReset.Uninitialized),
            ("off", GuestReset.Off),
            ("on", GuestReset.On)
        );

    public static List<PortEntry> ReadPorts(Fields fields, Problems problems)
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

    public static TimeSpan ReadDelay(ScalarNode? node, Problems problems)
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
