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
        var intended = before.Vms.Where(other => other.Name != vm.Name).Append(changed);
        return FirstThatMeans(new PortInsertion(new YamlText(text), vm, ports).Edits(root), intended);
    }

    /// <returns>Null if no edit changes just that.</returns>
    public string? RemovePorts(string text, Func<PortEntry, bool> isUnwanted)
    {
        string? edited = text;
        while (edited is not null && Read(edited) is { } config)
        {
            if (config.Vms.SelectMany(vm => vm.Ports).FirstOrDefault(isUnwanted) is not { } entry)
            {
                return edited;
            }

            // Through an anchor, several VMs can have the very same entry.
            var intended = config.Vms.Select(vm =>
                vm with
                {
                    Ports = [.. vm.Ports.Where(other => other.Place != entry.Place)],
                }
            );
            edited = FirstThatMeans(Removals(edited, entry.Place), intended);
        }

        return null;
    }

    private static Node? TreeOf(string text) => YamlTree.Parse(ConfigReader.Tidy(text), new Problems());

    private static string Meaning(IEnumerable<VmConfig> vms) =>
        ConfigDocument.Meaning(new([.. vms.OrderBy(vm => vm.Name, StringComparer.Ordinal)]));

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

    private string? FirstThatMeans(IEnumerable<string> edits, IEnumerable<VmConfig> intended)
    {
        string meaning = Meaning(intended);
        return edits.FirstOrDefault(edited => Read(edited) is { } after && Meaning(after.Vms) == meaning);
    }
}
