using System.Text.RegularExpressions;
using Hotplugger.Usb;

namespace Hotplugger.Config;

/// <summary>
/// Adds ports to a config by inserting text, so that all else in the file stays as its owner wrote it.
/// YAML has many ways to write a list, so each edit is tried, and kept only if the result reads as intended.
/// </summary>
internal sealed partial class ConfigEditor
{
    private readonly string _text,
        _newline;
    private readonly List<int> _lineStarts;
    private readonly IReadOnlyList<(PortName Name, string Comment)> _ports;

    private ConfigEditor(string text, IReadOnlyList<(PortName, string)> ports)
    {
        (_text, _ports) = (text, ports);
        var ends = LineEnd().Matches(text);
        _newline = ends.Count > 0 ? ends[0].Value : "\n";
        _lineStarts = [0, .. ends.Select(end => end.Index + end.Length)];
    }

    private string FlowItems => string.Join(", ", _ports.Select(port => ConfigDocument.Quote(port.Name.Text)));

    /// <param name="vm">As the config has it, or as it is to be added.</param>
    /// <returns>Null if no edit changes just that, as when the VM's list is an anchor that others use.</returns>
    public static string? AddPorts(
        string text,
        string folder,
        VmConfig vm,
        IReadOnlyList<(PortName Name, string Comment)> ports
    )
    {
        if (
            ConfigReader.Parse(text, folder).Config is not { } before
            || YamlTree.Parse(ConfigReader.Tidy(text), new Problems()) is not MapNode root
            || Find(root, ConfigReader.RootKey) is not var (key, vms)
        )
        {
            return null;
        }

        var changed = vm with { Ports = [.. vm.Ports, .. ports.Select(port => new PortEntry(port.Name, Place.Start))] };
        var entry = (vms as MapNode)?.Entries.FirstOrDefault(one => one.Key.Text == vm.Name) ?? default;
        string intended = Meaning(
            new(
                entry.Key is null
                    ? [.. before.Vms, changed]
                    : [.. before.Vms.Select(one => one.Name == vm.Name ? changed : one)]
            )
        );
        var editor = new ConfigEditor(text, ports);
        return (
            entry is ({ } name, MapNode body) ? editor.WithPorts(name, body, vm) : editor.WithVm(key, vms, vm)
        ).FirstOrDefault(edited =>
            ConfigReader.Parse(edited, folder).Config is { } after && Meaning(after) == intended
        );
    }

    private static string Meaning(Configuration config) =>
        ConfigDocument.Meaning(new([.. config.Vms.OrderBy(vm => vm.Name, StringComparer.Ordinal)]));

    private static (ScalarNode Key, Node Value)? Find(MapNode map, string key) =>
        map.Entries.FirstOrDefault(entry => Fields.Normalize(entry.Key.Text) == key) is ({ }, _) entry ? entry : null;

    private static string Scalar(string text) =>
        Plain().IsMatch(text) && !text.Equals("null", StringComparison.OrdinalIgnoreCase)
            ? text
            : ConfigDocument.Quote(text);

    private IEnumerable<string> WithVm(ScalarNode key, Node vms, VmConfig vm)
    {
        string address = vm.Endpoint.Domain is { } domain
            ? $"libvirt: {Scalar(domain)}"
            : $"socket: {Scalar(vm.Endpoint.ToString())}";
        var sibling = vms is MapNode { Entries: [var (first, _), ..] } ? first : null;
        int outer = key.Place.Column - 1,
            step = Math.Max(1, (sibling?.Place.Column - key.Place.Column) ?? 2);
        string[] lines =
        [
            $"{Indent(outer + step)}{Scalar(vm.Name)}:",
            Indent(outer + 2 * step) + address,
            $"{Indent(outer + 2 * step)}ports:",
            .. Items(outer + 3 * step),
        ];

        string added = InsertAfterBlock(key, lines);
        yield return added;
        var empty = EmptyValue().Match(_text, AfterColon(key));
        if (empty.Success)
        {
            yield return added.Remove(empty.Index, empty.Length);
        }

        foreach (
            string edited in InsertBeforeClosing(
                vms,
                $"{ConfigDocument.Quote(vm.Name)}: {{{address}, ports: [{FlowItems}]}}"
            )
        )
        {
            yield return edited;
        }
    }

    private IEnumerable<string> WithPorts(ScalarNode name, MapNode body, VmConfig vm)
    {
        int start = Offset(name.Place);
        if (Find(body, "ports") is var (key, value) && Offset(key.Place) > start)
        {
            yield return InsertAfterBlock(
                key,
                Items(value is ListNode ? value.Place.Column - 1 : key.Place.Column + 1)
            );
            yield return InsertAfterBlock(key, Items(IndentOf(LastLineOf(key))));
            foreach (string edited in InsertBeforeClosing(value, FlowItems))
            {
                yield return edited;
            }
            // One value, or an alias, becomes the first of a list.
            var single = SingleValue().Match(_text, AfterColon(key)).Groups["value"];
            if (single.Success)
            {
                yield return _text
                    .Remove(single.Index, single.Length)
                    .Insert(single.Index, $"[{(value.IsNull ? "" : single.Value + ", ")}{FlowItems}]");
            }

            yield break;
        }

        // A list of its own replaces one that was merged in, so it repeats those ports.
        int indent = IndentOf(
            LastLineOf(
                name,
                deepest: body.Entries.Where(entry => Offset(entry.Key.Place) > start)
                    .Min(entry => (int?)entry.Key.Place.Column - 1)
            )
        );
        yield return InsertAfterBlock(
            name,
            [
                $"{Indent(indent)}ports:",
                .. vm.Ports.Select(port => $"{Indent(indent + 2)}- {port.Name}"),
                .. Items(indent + 2),
            ]
        );
        foreach (
            string edited in InsertBeforeClosing(
                body,
                $"ports: [{string.Concat(vm.Ports.Select(port => ConfigDocument.Quote(port.Name.Text) + ", "))}{FlowItems}]"
            )
        )
        {
            yield return edited;
        }
    }

    private static string Indent(int width) => new(' ', width);

    private IEnumerable<string> Items(int indent) =>
        _ports.Select(port => $"{Indent(indent)}- {port.Name}  # {port.Comment}");

    private int Offset(Place place) =>
        Math.Min(_text.Length, _lineStarts[Math.Min(place.Line, _lineStarts.Count) - 1] + place.Column - 1);

    private int AfterColon(ScalarNode key) => _text.IndexOf(':', Offset(key.Place)) + 1;

    private string Line(int index) =>
        _text[_lineStarts[index]..(index + 1 < _lineStarts.Count ? _lineStarts[index + 1] : _text.Length)];

    private int IndentOf(int line) => Line(line).Length - Line(line).TrimStart().Length;

    /// <summary>The last line that belongs to the key and is no comment, counted from 0.</summary>
    private int LastLineOf(ScalarNode key, int? deepest = null)
    {
        int last = key.Place.Line - 1;
        for (int line = last + 1; line < _lineStarts.Count; line++)
        {
            string content = Line(line).Trim();
            if (content is "" or ['#', ..])
            {
                continue;
            }
            // A list may be indented as far as its key and no further.
            if (IndentOf(line) < key.Place.Column - (content is ['-', ' ', ..] ? 1 : 0))
            {
                break;
            }

            if (!(IndentOf(line) > deepest))
            {
                last = line;
            }
        }
        return last;
    }

    private string InsertAfterBlock(ScalarNode key, IEnumerable<string> lines)
    {
        int last = LastLineOf(key);
        return _text.Insert(
            _lineStarts[last] + Line(last).TrimEnd('\r', '\n').Length,
            string.Concat(lines.Select(line => _newline + line))
        );
    }

    private IEnumerable<string> InsertBeforeClosing(Node collection, string item)
    {
        int closing = Offset(collection.End);
        if (closing == _text.Length || _text[closing] is not (']' or '}'))
        {
            yield break;
        }

        foreach (int at in (int[])[_text.AsSpan(0, closing).TrimEnd().Length, closing])
        {
            yield return _text.Insert(at, $", {item}");
            yield return _text.Insert(at, item);
        }
    }

    [GeneratedRegex("\r\n|\r|\n")]
    private static partial Regex LineEnd();

    [GeneratedRegex("^[A-Za-z0-9_/][A-Za-z0-9_./-]*$")]
    private static partial Regex Plain();

    [GeneratedRegex(@"\G[ \t]*(\{ *\}|\[ *\]|~|null|Null|NULL)")]
    private static partial Regex EmptyValue();

    [GeneratedRegex("""\G\s*(?<value>"[^"\r\n]*"|'[^'\r\n]*'|[^\s,\]}]+)""")]
    private static partial Regex SingleValue();
}
