using System.Text.RegularExpressions;
using Hotplugger.Usb;

namespace Hotplugger.Config.Parsing;

/// <param name="Config">Null if there is any problem.</param>
internal sealed record ConfigResult(Configuration? Config, IReadOnlyList<Problem> Problems, ConfigText? Source = null)
{
    public IReadOnlyList<Problem> Warnings { get; init; } = [];
}

/// <summary>Turns a file into a <see cref="Configuration"/>, or into the list of all that is wrong with it.</summary>
internal static partial class ConfigReader
{
    public const string RootKey = "virtual_machines";

    private static readonly int[] TabWidths = [2, 4, 8];

    public static ConfigResult Load(string path)
    {
        var problems = new Problems();
        return ConfigText.Read(path, problems) is { } source
            ? Parse(source.Text, Path.GetDirectoryName(Path.GetFullPath(path)) ?? "/") with
            {
                Source = source,
            }
            : new(null, problems.InFileOrder());
    }

    /// <param name="folder">Where relative paths start.</param>
    public static ConfigResult Parse(string text, string folder)
    {
        text = Tidy(text);

        // To list the other problems too, read on with the first tab width that makes YAML of the text.
        var problems = new Problems();
        Node? root = null;
        int[] widths = TabIndent().IsMatch(text) ? TabWidths : [0];
        foreach (int width in widths)
        {
            problems = new Problems();
            root = YamlTree.Parse(ExpandTabs(text, width, problems), problems);
            if (root is not null)
            {
                break;
            }
        }

        var read = root is null ? null : ReadRoot(root, folder, problems);
        var config = problems.Count == 0 ? read : null;
        return new(config, problems.InFileOrder()) { Warnings = [.. problems.Warnings] };
    }

    /// <summary>Moves no value from its line and column. Text pasted from a web page is indented with no-break spaces.</summary>
    public static string Tidy(string text)
    {
        string plain = text.Replace("\r\n", "\n").Replace('\r', '\n').Replace('\u00a0', ' ');
        return IndentOfCommentOrBlank().Replace(plain, "");
    }

    private static string ExpandTabs(string text, int width, Problems problems)
    {
        string[] lines = text.Split('\n');
        for (int index = 0; index < lines.Length; index++)
        {
            string line = lines[index];
            var indent = TabIndent().Match(line);
            if (indent.Success)
            {
                problems.Add(
                    new Place(index + 1, line.IndexOf('\t') + 1),
                    "a tab indents this line, which YAML forbids; use spaces"
                );
                lines[index] = indent.Value.Replace("\t", new string(' ', width)) + line[indent.Length..];
            }
        }

        return string.Join('\n', lines);
    }

    private static Configuration ReadRoot(Node root, string folder, Problems problems)
    {
        // Keys that start with "x-" are a place for anchors.
        var entries = (root as MapNode)?.Entries.Where(entry =>
            !entry.Key.Text.StartsWith("x-", StringComparison.OrdinalIgnoreCase)
        );
        var fields = new Fields(entries ?? [], [RootKey, SwitchReader.Key], "at the top level", problems);
        var vms = ReadVms(root, fields, folder, problems);
        return new Configuration(vms, SwitchReader.Read(fields[SwitchReader.Key], vms, problems));
    }

    private static List<VmConfig> ReadVms(Node root, Fields fields, string folder, Problems problems)
    {
        if (!fields.Has(RootKey))
        {
            problems.Add(
                root.Place,
                $"there is no '{RootKey}'; start the file with the line '{RootKey}:' and indent the VMs below it"
            );
            return [];
        }
        if (fields[RootKey] is null or ListNode { Items: [] })
        {
            return [];
        }

        if (fields[RootKey] is not MapNode map)
        {
            problems.Add(
                fields[RootKey]?.Place,
                $"'{RootKey}' takes each VM's name as a key, such as 'windows:', with no dash before it"
            );
            return [];
        }

        var vms = new List<VmConfig>();
        var lines = new Dictionary<string, int>();
        var owners = new Dictionary<string, string>();
        foreach (var (name, body) in map.Entries)
        {
            if (!lines.TryAdd(name.Text, name.Place.Line))
            {
                problems.Add(
                    name.Place,
                    $"VM '{PlainText.Excerpt(name.Text)}' is given twice, first on line {lines[name.Text]}; join the two, or rename one"
                );
            }

            if (VmReader.Read(name, body, folder, problems) is not { } vm)
            {
                continue;
            }

            string address = vm.Endpoint.ToString();
            if (!owners.TryAdd(address, vm.Name) && owners[address] != vm.Name)
            {
                problems.Add(
                    name.Place,
                    $"VM '{vm.Name}' is the same machine as '{owners[address]}' ({address}); list its ports in one entry"
                );
            }

            vms.Add(vm);
        }
        return vms;
    }

    [GeneratedRegex(@"^(?>[ \t]+)(?=#|$)", RegexOptions.Multiline)]
    private static partial Regex IndentOfCommentOrBlank();

    [GeneratedRegex(@"^(?> *)\t[ \t]*", RegexOptions.Multiline)]
    private static partial Regex TabIndent();
}
