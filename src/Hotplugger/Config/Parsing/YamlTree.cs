using Hotplugger.Usb;
using YamlDotNet.Core;
using YamlDotNet.Core.Events;

namespace Hotplugger.Config.Parsing;

/// <summary>
/// Builds nodes from YamlDotNet's events. Its own tree stops at the first duplicate key and sets no
/// limit on what aliases expand to.
/// </summary>
internal sealed class YamlTree
{
    private const int MaxDepth = 32;
    private const int MaxWeight = 200_000;

    private readonly Parser _parser;
    private readonly Dictionary<AnchorName, Node> _anchors = [];

    private YamlTree(string text) => _parser = new Parser(new StringReader(text));

    /// <summary>Null if the text is not YAML; <paramref name="problems"/> then says why.</summary>
    public static Node? Parse(string text, Problems problems)
    {
        if (text.AsSpan().IndexOfAnyInRange('\0', '\b') is >= 0 and var control)
        {
            problems.Add(Place.Of(text, control), "this is not a text file; save the config as plain text in UTF-8");
            return null;
        }

        if (('\n' + text).IndexOf("\n```", StringComparison.Ordinal) is >= 0 and var fence)
        {
            problems.Add(
                Place.Of(text, fence),
                "a Markdown code fence was pasted with the config; remove the lines that start with ```"
            );
            return null;
        }

        var tree = new YamlTree(text);
        try
        {
            return tree.ReadDocument();
        }
        catch (Refused e)
        {
            problems.Add(e.Place, e.Message);
        }
        // The scanner lets some malformed input out as exceptions that are not its own.
        catch (Exception e)
            when (e is YamlException or InvalidOperationException or ArgumentException or OverflowException)
        {
            var mark = (e as YamlException)?.Start ?? tree._parser.Current?.End ?? Mark.Empty;
            string cause = e is YamlException ? e.Message.TrimEnd('.') : "the text cannot be parsed";
            problems.Add(
                PlaceOf(mark),
                $"not valid YAML ({cause}); check the indentation, quotes and brackets here and on the line above"
            );
        }
        return null;
    }

    private static Place PlaceOf(Mark mark) => new((int)mark.Line, (int)mark.Column);

    private Node ReadDocument()
    {
        _parser.Consume<StreamStart>();
        Node root = new ScalarNode(Place.Start, "", IsPlain: true);
        while (_parser.TryConsume<DocumentStart>(out var start))
        {
            var node = Read(depth: 0);
            _parser.Consume<DocumentEnd>();
            if (node.IsNull)
            {
                continue;
            }

            if (!root.IsNull)
            {
                throw new Refused(
                    PlaceOf(start.Start),
                    "a second YAML document starts here; remove the '---' and join the two"
                );
            }

            root = node;
        }
        return root;
    }

    private Node Read(int depth)
    {
        if (_parser.TryConsume<AnchorAlias>(out var alias))
        {
            return _anchors.GetValueOrDefault(alias.Value)
                ?? throw new Refused(
                    PlaceOf(alias.Start),
                    $"'*{PlainText.Excerpt(alias.Value.Value)}' refers to no anchor above it; define one with '&', or put the value in quotes"
                );
        }

        var start = _parser.Consume<NodeEvent>();
        var place = PlaceOf(start.Start);
        if (depth > MaxDepth)
        {
            throw new Refused(
                place,
                $"nested more than {MaxDepth} levels deep, which no config needs; check the brackets and indentation"
            );
        }

        Node node;
        if (start is Scalar scalar)
        {
            // Long text counts for more, so that aliases cannot multiply it either.
            node = new ScalarNode(place, scalar.Value.Trim(), scalar.Style == ScalarStyle.Plain)
            {
                Weight = 1 + (scalar.Value.Length / 64),
                End = PlaceOf(scalar.End),
            };
        }
        else
        {
            var children = new List<Node>();
            long weight = 1;
            while (!_parser.Accept<SequenceEnd>(out _) && !_parser.Accept<MappingEnd>(out _))
            {
                children.Add(Read(depth + 1));
                weight += children[^1].Weight;
                if (weight > MaxWeight)
                {
                    throw new Refused(
                        place,
                        $"this expands to more than {MaxWeight} values, which no config needs; check its aliases"
                    );
                }
            }
            node = start is SequenceStart ? new ListNode(place, children) : Map(place, children);
            node = node with { Weight = weight, End = PlaceOf(_parser.Consume<ParsingEvent>().Start) };
        }
        if (!start.Anchor.IsEmpty)
        {
            _anchors[start.Anchor] = node;
        }

        return node;
    }

    private static MapNode Map(Place place, List<Node> children)
    {
        List<(ScalarNode Key, Node Value)> entries = [];
        List<(ScalarNode Key, Node Value)> merged = [];
        foreach (var pair in children.Chunk(2))
        {
            if (pair is not [ScalarNode key, var value])
            {
                throw new Refused(pair[0].Place, "a key must be plain text; remove the brackets, or put it in quotes");
            }

            if (key is not { Text: "<<", IsPlain: true })
            {
                entries.Add((key, value));
                continue;
            }
            var sources = value is ListNode list ? list.Items : [value];
            foreach (var source in sources)
            {
                if (source is not MapNode map)
                {
                    throw new Refused(key.Place, "'<<' takes a map or an alias of one, such as '<<: *defaults'");
                }

                merged.AddRange(map.Entries);
            }
        }
        var taken = entries.Select(entry => Fields.Normalize(entry.Key.Text)).ToHashSet();
        entries.AddRange(merged.Where(entry => taken.Add(Fields.Normalize(entry.Key.Text))));
        return new MapNode(place, entries);
    }

    private sealed class Refused(Place place, string message) : Exception(message)
    {
        public Place Place => place;
    }
}
