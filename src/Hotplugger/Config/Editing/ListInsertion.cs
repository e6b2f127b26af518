using System.Text.RegularExpressions;
using Hotplugger.Config.Parsing;

namespace Hotplugger.Config.Editing;

/// <param name="InBlock">Its text after a dash, with any comment.</param>
/// <param name="InBrackets">Its text between commas.</param>
internal sealed record NewItem(string InBlock, string InBrackets)
{
    public static NewItem Of(NewPort port)
    {
        string comment = port.Comment is null ? "" : $"  # {port.Comment}";
        return new NewItem($"{port.Name}{comment}", ConfigDocument.Quote(port.Name.Text));
    }

    /// <param name="comment">What it is for, or null.</param>
    public static NewItem Of(Rule rule, string? comment) =>
        new(
            comment is null ? $"{rule}" : $"{rule}  # {comment}",
            Json.Format(RuleDocument.Of(rule), ConfigJson.Default.RuleDocument)
        );

    public static NewItem Of(string text, YamlText yaml) => new(YamlText.Scalar(text), yaml.Word(text));
}

/// <summary>The ways in which items might be added to a list in a config. Not all of them are right.</summary>
internal sealed partial class ListInsertion(YamlText yaml, IReadOnlyList<NewItem> items)
{
    public const int UsualStep = 2;

    public string InBrackets => string.Join(", ", items.Select(item => item.InBrackets));

    public IEnumerable<string> Lines(int indent) => items.Select(item => $"{YamlText.Indent(indent)}- {item.InBlock}");

    public IEnumerable<string> Into(ScalarNode key, Node list)
    {
        int indent = list is ListNode ? list.Place.Column - 1 : key.Place.Column - 1 + UsualStep;
        yield return yaml.InsertAfterBlock(key, Lines(indent));
        yield return yaml.InsertAfterBlock(key, Lines(yaml.IndentOf(yaml.LastLineOf(key))));
        foreach (string edited in yaml.InsertBeforeClosing(list, InBrackets))
        {
            yield return edited;
        }

        foreach (string edited in AfterLoneRule(key, list))
        {
            yield return edited;
        }

        // One value, or an alias, becomes the first of a list.
        var single = SingleValue().Match(yaml.Text, yaml.AfterColon(key)).Groups["value"];
        if (single.Success)
        {
            string all = list.IsNull ? InBrackets : $"{single.Value}, {InBrackets}";
            yield return yaml.Replace(single.Index, single.Index + single.Length, $"[{all}]");
        }
    }

    /// <summary>Into the list of this key, which the map need not have yet.</summary>
    public IEnumerable<string> Into(MapNode map, string listKey) =>
        map.Find(listKey) is var (key, list) ? Into(key, list) : yaml.InsertSetting(map, listKey, $"[{InBrackets}]");

    /// <summary>A rule that stands for a list of one gets brackets, or a dash.</summary>
    private IEnumerable<string> AfterLoneRule(ScalarNode key, Node rule)
    {
        int start = yaml.Offset(rule.Place);
        if (rule is not MapNode || start < yaml.AfterColon(key))
        {
            yield break;
        }

        if (yaml.Text[start] == '{')
        {
            int end = yaml.Offset(rule.End) + 1;
            yield return yaml.Replace(start, end, $"[{yaml.Text[start..end]}, {InBrackets}]");
        }
        else if (rule.Place.Column > UsualStep)
        {
            string added = yaml.InsertAfterBlock(key, Lines(rule.Place.Column - 1 - UsualStep));
            yield return added.Remove(start - UsualStep, 1).Insert(start - UsualStep, "-");
        }
    }

    [GeneratedRegex("""\G\s*(?<value>"[^"\r\n]*"|'[^'\r\n]*'|[^\s,\]}]+)""")]
    private static partial Regex SingleValue();
}
