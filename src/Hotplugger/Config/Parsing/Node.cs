namespace Hotplugger.Config.Parsing;

/// <summary>A YAML value. An alias is the very node that it refers to.</summary>
internal abstract record Node(Place Place)
{
    /// <summary>How many nodes this would be with its aliases written out.</summary>
    public long Weight { get; init; } = 1;

    /// <summary>Where a scalar ends, or the closing bracket of a list or map that has one.</summary>
    public Place End { get; init; } = Place;

    public bool IsNull => this is ScalarNode { IsPlain: true, Text: "" or "~" or "null" or "Null" or "NULL" };
}

/// <summary>Always text, so that <c>0012</c> and <c>off</c> mean what they say.</summary>
internal sealed record ScalarNode(Place Place, string Text, bool IsPlain) : Node(Place);

internal sealed record ListNode(Place Place, IReadOnlyList<Node> Items) : Node(Place);

internal sealed record MapNode(Place Place, IReadOnlyList<(ScalarNode Key, Node Value)> Entries) : Node(Place)
{
    /// <summary>In any of the spellings that a fixed key may have.</summary>
    public (ScalarNode Key, Node Value)? Find(string key)
    {
        var entry = Entries.FirstOrDefault(one => Fields.Normalize(one.Key.Text) == key);
        return entry.Key is null ? null : entry;
    }
}
