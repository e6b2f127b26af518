using System.Text;
using System.Text.RegularExpressions;
using Hotplugger.Config.Parsing;

namespace Hotplugger.Config.Editing;

/// <summary>A config's text by lines and places, for edits that leave all else as it is. Each edit returns a new text.</summary>
internal sealed partial class YamlText
{
    private readonly string _newline;
    private readonly List<int> _lineStarts;

    public YamlText(string text)
    {
        Text = text;
        var ends = LineEnd().Matches(text);
        _newline = ends.Count > 0 ? ends[0].Value : "\n";
        _lineStarts = [0, .. ends.Select(end => end.Index + end.Length)];
    }

    public string Text { get; }

    /// <summary>Other programs may read such a file, so an edit must leave it JSON.</summary>
    public bool IsJson => Json.Parse(Encoding.UTF8.GetBytes(Text)) is not null;

    /// <summary>A key or a value as it is written between brackets in this file.</summary>
    public string Word(string text) => IsJson ? ConfigDocument.Quote(text) : Scalar(text);

    public static string Scalar(string text)
    {
        bool needsNoQuotes = Plain().IsMatch(text) && !text.Equals("null", StringComparison.OrdinalIgnoreCase);
        return needsNoQuotes ? text : ConfigDocument.Quote(text);
    }

    public static string Indent(int width) => new(' ', width);

    public int Offset(Place place)
    {
        int lineStart = _lineStarts[Math.Min(place.Line, _lineStarts.Count) - 1];
        return Math.Min(Text.Length, lineStart + place.Column - 1);
    }

    public int AfterColon(ScalarNode key) => Text.IndexOf(':', Offset(key.Place)) + 1;

    /// <param name="line">Counted from 0.</param>
    public int IndentOf(int line) => Line(line).Length - Line(line).TrimStart().Length;

    /// <summary>The last line that belongs to the key and is no comment, counted from 0.</summary>
    public int LastLineOf(ScalarNode key)
    {
        int last = key.Place.Line - 1;
        for (int line = last + 1; line < _lineStarts.Count; line++)
        {
            string content = Line(line).Trim();
            if (content == "" || content.StartsWith('#'))
            {
                continue;
            }

            // A list may be indented as far as its key and no further.
            int leastIndent = content.StartsWith("- ", StringComparison.Ordinal)
                ? key.Place.Column - 1
                : key.Place.Column;
            if (IndentOf(line) < leastIndent)
            {
                break;
            }

            last = line;
        }

        return last;
    }

    public string InsertAfterBlock(ScalarNode key, IEnumerable<string> lines) =>
        Text.Insert(EndOf(LastLineOf(key)), string.Concat(lines.Select(line => _newline + line)));

    /// <summary>The ways to add an item to a list or map in brackets. None if it has no brackets.</summary>
    public IEnumerable<string> InsertBeforeClosing(Node collection, string item)
    {
        int closing = Offset(collection.End);
        if (collection is ScalarNode || closing == Text.Length || Text[closing] is not (']' or '}'))
        {
            yield break;
        }

        int afterLastItem = Text.AsSpan(0, closing).TrimEnd().Length;
        foreach (int at in (int[])[afterLastItem, closing])
        {
            yield return Text.Insert(at, $", {item}");
            yield return Text.Insert(at, item);
        }
    }

    /// <summary>The ways to add a key to a map that has some.</summary>
    public IEnumerable<string> InsertSetting(MapNode map, string key, string value)
    {
        var last = map.Entries.Select(entry => entry.Key).OrderBy(one => Offset(one.Place)).Last();
        string line = $"{Indent(last.Place.Column - 1)}{key}: {value}";
        return [InsertAfterBlock(last, [line]), .. InsertBeforeClosing(map, $"{Word(key)}: {value}")];
    }

    public string Replace(int start, int end, string replacement) => Text[..start] + replacement + Text[end..];

    /// <summary>The line on which a value starts, and those below it that are indented as far as that value.</summary>
    public string RemoveLinesOf(Place place)
    {
        int first = place.Line - 1;
        int last = first;
        while (last + 1 < _lineStarts.Count && ContinuesAt(last + 1, place.Column - 1))
        {
            last++;
        }

        return Replace(EndOf(Math.Max(0, first - 1)), EndOf(last), "");
    }

    /// <summary>The key's line, and those that belong to it.</summary>
    public string RemoveBlock(ScalarNode key)
    {
        int end = _lineStarts.ElementAtOrDefault(LastLineOf(key) + 1);
        return Replace(_lineStarts[key.Place.Line - 1], end == 0 ? Text.Length : end, "");
    }

    [GeneratedRegex("^[A-Za-z0-9_/][A-Za-z0-9_./-]*$")]
    private static partial Regex Plain();

    [GeneratedRegex("\r\n|\r|\n")]
    private static partial Regex LineEnd();

    private bool ContinuesAt(int line, int indent) => IndentOf(line) >= indent && Line(line).Trim() is [not '#', ..];

    private string Line(int index)
    {
        int end = index + 1 < _lineStarts.Count ? _lineStarts[index + 1] : Text.Length;
        return Text[_lineStarts[index]..end];
    }

    private int EndOf(int line) => _lineStarts[line] + Line(line).TrimEnd('\r', '\n').Length;
}
