using System.Text.RegularExpressions;
using Hotplugger.Config.Parsing;

namespace Hotplugger.Config.Editing;

/// <summary>The ways in which an entry might be taken out of a config. Not all of them are right.</summary>
internal sealed partial class Removals(YamlText yaml, Node root)
{
    /// <summary>For the entry of a list that starts there.</summary>
    public IEnumerable<string> OfEntry(Place place)
    {
        int start = yaml.Offset(place);
        string before = yaml.Text[..start].TrimEnd(' ');
        if (before.EndsWith('-'))
        {
            yield return yaml.RemoveLinesOf(place);
        }

        if (NodeAt(root, place) is { } entry)
        {
            int end = EndOf(entry);
            foreach (string edited in FromBrackets(start, end))
            {
                yield return edited;
            }

            // A single value becomes an empty list, which also keeps a merged list from showing through.
            yield return yaml.Replace(start, end, before.EndsWith(':') ? "[]" : "");
            yield return yaml.Replace(start, end, "[]");
        }

        yield return yaml.RemoveLinesOf(place);
    }

    /// <summary>For a key with all that belongs to it.</summary>
    public IEnumerable<string> OfSetting(ScalarNode key, Node value)
    {
        int start = yaml.Offset(key.Place);
        int end = Math.Max(start, EndOf(value));
        return [yaml.RemoveBlock(key), .. FromBrackets(start, end), yaml.Replace(start, end, "")];
    }

    public static MapNode? MapAt(Node root, Place place) => NodeAt(root, place) as MapNode;

    private static Node? NodeAt(Node node, Place place)
    {
        var children = node switch
        {
            ListNode list => list.Items,
            MapNode map => map.Entries.Select(entry => entry.Value),
            _ => [],
        };
        var below = children.Select(child => NodeAt(child, place)).FirstOrDefault(found => found is not null);
        return below ?? (node.Place == place ? node : null);
    }

    [GeneratedRegex(@"^\s*, *")]
    private static partial Regex LeadingComma();

    private int EndOf(Node node) => Math.Min(yaml.Text.Length, yaml.Offset(node.End) + (node is ScalarNode ? 0 : 1));

    /// <summary>With the comma after it, or else the one before.</summary>
    private IEnumerable<string> FromBrackets(int start, int end)
    {
        var comma = LeadingComma().Match(yaml.Text[end..]);
        if (comma.Success)
        {
            yield return yaml.Replace(start, end + comma.Length, "");
        }

        string before = yaml.Text[..start].TrimEnd();
        if (before.EndsWith(','))
        {
            yield return yaml.Replace(before.Length - 1, end, "");
        }
    }
}
