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

    public static IReadOnlyList<string> Keys { get; } = ["socket", "user", "ports", "hubs", "delay"];

    public static VmConfig? Read(ScalarNode name, Node body, string folder, Problems problems)
    {
        string label = $"VM '{PlainText.Excerpt(name.Text)}'";
        if (name.Text.Length is 0 or > MaxName || PlainText.Of(name.Text) != name.Text || name.Text.Contains('\uFFFD'))
            problems.Add(name.Place, $"{label} needs a name of 1 to {MaxName} printable characters in UTF-8; rename it");
        if (body is not MapNode map)
        {
            problems.Add(name.Place, $"{label} has no settings; indent 'socket:' and 'ports:' below its name");
            return null;
        }

        var fields = new Fields(map.Entries, Keys, $"in {label}", problems);
        var endpoint = ReadEndpoint(fields, label, name.Place, folder, problems);
        var vm = new VmConfig(name.Text, endpoint ?? new VmEndpoint(null))
        {
            User = fields.Scalar("user")?.Text,
            Ports = [.. fields.List("ports").Select(node => ReadPort(node, fields, problems)).OfType<PortEntry>()],
            Hubs = [.. fields.Scalars("hubs").Select(hub => hub.Text).Distinct()],
            Delay = ReadDelay(fields.Scalar("delay"), problems),
        };
        return endpoint is null ? null : vm;
    }

    private static VmEndpoint? ReadEndpoint(Fields fields, string label, Place place, string folder, Problems problems)
    {
        if (fields["socket"] is null) problems.Add(place, $"{label} has no 'socket'; add the path of its QMP socket");
        return fields.Scalar("socket") is { } socket && ReadSocket(socket, folder, problems) is { } path ? new VmEndpoint(path) : null;
    }

    private static string? ReadSocket(ScalarNode node, string folder, Problems problems)
    {
        string? problem = node.Text switch
        {
            ['~', ..] => "'~' means nothing to a system service; write the full path",
            var text when PlainText.Of(text) != text => "this path has control characters; remove them",
            var text when text.StartsWith("unix:", StringComparison.Ordinal) || text.StartsWith("tcp:", StringComparison.Ordinal) =>
                "'socket' takes only the path of a Unix socket; for '-qmp unix:/run/vm.qmp,server=on,wait=off' write /run/vm.qmp",
            _ => null,
        };
        if (problem is null)
        {
            string path = Path.TrimEndingDirectorySeparator(Path.GetFullPath(node.Text, folder));
            if (Encoding.UTF8.GetByteCount(path) <= UnixSockets.MaxPath) return path;
            problem = $"Linux limits a socket's full path to {UnixSockets.MaxPath} bytes; move the socket to a shorter one";
        }
        problems.Add(node.Place, problem);
        return null;
    }

    private static PortEntry? ReadPort(Node node, Fields fields, Problems problems)
    {
        // Pasted without quotes, "E: DEVPATH=..." is a map to YAML.
        if (node is MapNode { Entries: [var (key, value)] } && value is ScalarNode rest) node = key with { Text = $"{key.Text}: {rest.Text}" };
        if (fields.AsScalar(node, "each entry of 'ports' is one port") is not { } scalar) return null;
        if (PortName.Parse(scalar.Text, out string problem) is { } name) return new PortEntry(name, scalar.Place);
        problems.Add(scalar.Place, problem);
        return null;
    }

    private static TimeSpan ReadDelay(ScalarNode? node, Problems problems)
    {
        if (node is null) return TimeSpan.Zero;
        if (double.TryParse(node.Text, NumberStyles.Float, null, out double seconds) && seconds is >= 0 and <= MaxDelaySeconds)
            return TimeSpan.FromSeconds(seconds);
        problems.Add(node.Place, $"'{PlainText.Excerpt(node.Text)}' is not a delay; write seconds from 0 to {MaxDelaySeconds}, such as 1 or 0.5");
        return TimeSpan.Zero;
    }
}
