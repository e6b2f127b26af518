using System.Text.RegularExpressions;
using Hotplugger.Usb.Naming;

namespace Hotplugger.Config;

/// <param name="Comment">What is plugged in there, or null.</param>
internal sealed record NewPort(PortName Name, string? Comment);

/// <summary>
/// Adds and removes ports by changing only that text, so that all else in the file stays as its owner wrote it.
/// YAML has many ways to write a list, so each edit is tried, and kept only if the result reads as intended.
/// </summary>
/// <param name="folder">Where the config's relative paths start.</param>
internal sealed partial class ConfigEditor(string folder)
{
    /// <param name="vm">As the config has it, or as it is to be added.</param>
    /// <returns>Null if no edit changes just that, as when the VM's list is an anchor that others use.</returns>
    public string? AddPorts(string text, VmConfig vm, IReadOnlyList<NewPort> ports)
    {
        if (Read(text) is not { } before || TreeOf(text) is not MapNode root)
        {
            return null;
        }

        var changed = vm with { Ports = [.. vm.Ports, .. ports.Select(port => new PortEntry(port.Name, Place.Start))] };
        var intended = new Configuration([.. before.Vms.Where(other => other.Name != vm.Name), changed], before.Switch);
        return FirstThatMeans(new PortInsertion(new YamlText(text), vm, ports).Edits(root), intended);
    }

    /// <returns>Null if no edit changes just that.</returns>
    public string? AddSwitchPorts(string text, IReadOnlyList<NewPort> ports) =>
        EditSwitch(
            text,
            before =>
                before with
                {
                    Ports = [.. before.Ports, .. ports.Select(port => new PortEntry(port.Name, Place.Start))],
                },
            edits => edits.AddingTo("ports", [.. ports.Select(NewItem.Of)])
        );

    public string? AddToSwitchOrder(string text, IReadOnlyList<string> places) =>
        EditSwitch(
            text,
            before => before with { Between = [.. before.Between, .. places] },
            edits => edits.AddingTo("between", [.. places.Select(NewItem.Of)])
        );

    public string? SetHotkey(string text, Chord chord) =>
        EditSwitch(text, before => before with { Hotkey = chord }, edits => edits.SettingHotkey(chord));

    /// <returns>Null if no edit changes just that.</returns>
    public string? RemovePorts(string text, Func<PortEntry, bool> isUnwanted)
    {
        string? edited = text;
        while (edited is not null && Read(edited) is { } config)
        {
            if (config.PortEntries.FirstOrDefault(isUnwanted) is not { } entry)
            {
                return edited;
            }

            // Through an anchor, several VMs can have the very same entry.
            List<PortEntry> Rest(IEnumerable<PortEntry> ports) => [.. ports.Where(other => other.Place != entry.Place)];
            var vms = config.Vms.Select(vm => vm with { Ports = Rest(vm.Ports) });
            var switched = config.Switch is { } before ? before with { Ports = Rest(before.Ports) } : null;
            edited =
                switched?.Ports.Count == 0
                    ? EditSwitch(edited, _ => null, edits => edits.RemovingBlock())
                    : FirstThatMeans(Removals(edited, entry.Place), new Configuration([.. vms], switched));
        }

        return null;
    }

    private static Node? TreeOf(string text) => YamlTree.Parse(ConfigReader.Tidy(text), new Problems());

    private static string Meaning(Configuration config) =>
        ConfigDocument.Meaning(new([.. config.Vms.OrderBy(vm => vm.Name, StringComparer.Ordinal)], config.Switch));

    /// <summary>The ways to take out the entry that starts there.</summary>
    private static IEnumerable<string> Removals(string text, Place place)
    {
        var yaml = new YamlText(text);
        int start = yaml.Offset(place);
        string before = text[..start].TrimEnd(' ');
        if (before.EndsWith('-'))
        {
            yield return yaml.RemoveLine(place.Line - 1);
        }

        if (ScalarAt(TreeOf(text), place) is { } scalar)
        {
            int end = yaml.Offset(scalar.End);
            var comma = LeadingComma().Match(text[end..]);
            if (comma.Success)
            {
                yield return yaml.Replace(start, end + comma.Length, "");
            }

            if (before.EndsWith(','))
            {
                yield return yaml.Replace(before.Length - 1, end, "");
            }

            // A single value becomes an empty list, which also keeps a merged list from showing through.
            yield return yaml.Replace(start, end, before.EndsWith(':') ? "[]" : "");
            yield return yaml.Replace(start, end, "[]");
        }

        yield return yaml.RemoveLine(place.Line - 1);
    }

    private static ScalarNode? ScalarAt(Node? node, Place place)
    {
        var children = node switch
        {
            ListNode list => list.Items,
            MapNode map => map.Entries.Select(entry => entry.Value),
            _ => [],
        };
        return node is ScalarNode scalar && scalar.Place == place
            ? scalar
            : children.Select(child => ScalarAt(child, place)).FirstOrDefault(found => found is not null);
    }

    [GeneratedRegex(@"^\s*, *")]
    private static partial Regex LeadingComma();

    private Configuration? Read(string text) => ConfigReader.Parse(text, folder).Config;

    private string? EditSwitch(
        string text,
        Func<SwitchConfig, SwitchConfig?> change,
        Func<SwitchEdits, IEnumerable<string>> edits
    )
    {
        if (Read(text) is not { } before || TreeOf(text) is not MapNode root)
        {
            return null;
        }

        var changed = change(before.Switch ?? new SwitchConfig([], [], Chord.None));
        return FirstThatMeans(edits(new SwitchEdits(new YamlText(text), root)), new Configuration(before.Vms, changed));
    }

    private string? FirstThatMeans(IEnumerable<string> edits, Configuration intended)
    {
        string meaning = Meaning(intended);
        return edits.FirstOrDefault(edited => Read(edited) is { } after && Meaning(after) == meaning);
    }
}
