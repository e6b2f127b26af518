using Hotplugger.Usb;

namespace Hotplugger.Config.Parsing;

/// <summary>The entries of one map with fixed keys. Reports unknown keys, repeated keys and wrong shapes.</summary>
internal sealed class Fields
{
    private readonly Dictionary<string, (ScalarNode Key, Node Value)> _entries = [];
    private readonly Problems _problems;

    /// <param name="where">Completes "unknown key 'x' ...".</param>
    public Fields(
        IEnumerable<(ScalarNode Key, Node Value)> entries,
        IReadOnlyList<string> known,
        string where,
        Problems problems
    )
    {
        _problems = problems;
        foreach (var entry in entries)
        {
            string key = Normalize(entry.Key.Text);
            if (!known.Contains(key))
            {
                string remedy = Spelling.Closest(key, known) is { } meant
                    ? $"did you mean '{meant}'?"
                    : $"check its indentation, or use one of: {string.Join(", ", known)}";
                problems.Add(entry.Key.Place, $"unknown key '{PlainText.Excerpt(entry.Key.Text)}' {where}; {remedy}");
            }
            else if (!_entries.TryAdd(key, entry))
            {
                problems.Add(
                    entry.Key.Place,
                    $"'{key}' is given twice {where}, first on line {_entries[key].Key.Place.Line}; join the two, or remove one"
                );
            }
        }
    }

    /// <summary>Null if the key is absent or has no value.</summary>
    public Node? this[string key] => _entries.GetValueOrDefault(key).Value is { IsNull: false } value ? value : null;

    public static string Normalize(string key) => key.ToLowerInvariant().Replace('-', '_').Replace(' ', '_');

    public bool Has(string key) => _entries.ContainsKey(key);

    public ScalarNode? Scalar(string key) => this[key] is { } node ? AsScalar(node, $"'{key}' takes one value") : null;

    /// <summary>The first choice is the default.</summary>
    public T Choice<T>(string key, params (string Word, T Value)[] choices)
    {
        if (Scalar(key) is not { } node)
        {
            return choices[0].Value;
        }

        foreach (var (word, value) in choices)
        {
            if (Spelling.IsSameWord(word, node.Text))
            {
                return value;
            }
        }

        string words = string.Join(", ", choices.Select(choice => choice.Word));
        _problems.Add(node.Place, $"'{key}' cannot be '{PlainText.Excerpt(node.Text)}'; use one of: {words}");
        return choices[0].Value;
    }

    /// <summary>False by default.</summary>
    public bool Flag(string key) => Choice(key, ("false", false), ("true", true));

    /// <summary>One value stands for a list of one.</summary>
    public IEnumerable<Node> List(string key) => this[key] is { } node ? Flatten(node) : [];

    public IEnumerable<ScalarNode> Scalars(string key) =>
        List(key).Select(item => AsScalar(item, $"each entry of '{key}' is one value")).OfType<ScalarNode>();

    public ScalarNode? AsScalar(Node node, string expected)
    {
        switch (node)
        {
            case ScalarNode { Text: "" }:
                _problems.Add(node.Place, $"{expected}, and this one is empty; fill it in, or remove it");
                return null;
            case ScalarNode scalar when scalar.Text.Contains('\uFFFD'):
                _problems.Add(node.Place, "this value has characters that are not UTF-8; save the file as UTF-8");
                return null;
            case ScalarNode scalar:
                return scalar;
            default:
                string shape = node is ListNode ? "list" : "map";
                _problems.Add(node.Place, $"{expected}, not a {shape}; if that is the value, put it in quotes");
                return null;
        }
    }

    // An alias of a list may stand in another list.
    private static IEnumerable<Node> Flatten(Node node)
    {
        var pending = new Stack<Node>([node]);
        while (pending.TryPop(out var next))
        {
            if (next is ListNode list)
            {
                foreach (var item in list.Items.Reverse())
                {
                    pending.Push(item);
                }
            }
            else if (!next.IsNull)
            {
                yield return next;
            }
        }
    }
}
