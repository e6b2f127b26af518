using Hotplugger.Config.Parsing;

namespace Hotplugger.Config.Editing;

/// <summary>The ways in which one change to the <c>switch</c> block might be written. Not all of them are right.</summary>
internal sealed class SwitchEdits(YamlText yaml, MapNode root)
{
    private const int Step = ListInsertion.UsualStep;

    /// <summary>Adds the block too, if need be.</summary>
    public IEnumerable<string> AddingTo(string listKey, IReadOnlyList<NewItem> items)
    {
        var insertion = new ListInsertion(yaml, items);
        var block = root.Find(SwitchReader.Key);
        if (block?.Value is MapNode settings)
        {
            return settings.Find(listKey) is var (key, list)
                ? insertion.Into(key, list)
                : AddingSetting($"{listKey}: [{insertion.InBrackets}]", $"\"{listKey}\": [{insertion.InBrackets}]");
        }

        int indent = root.Entries[0].Key.Place.Column - 1;
        string[] lines = [$"{YamlText.Indent(indent + Step)}{listKey}:", .. insertion.Lines(indent + 2 * Step)];
        if (block is var (emptyBlock, _))
        {
            return [yaml.InsertAfterBlock(emptyBlock, lines)];
        }

        var lastKey = root.Entries.Select(entry => entry.Key).OrderBy(key => key.Place.Line).Last();
        string appended = yaml.InsertAfterBlock(lastKey, [$"{YamlText.Indent(indent)}{SwitchReader.Key}:", .. lines]);
        string inBrackets = $"\"{SwitchReader.Key}\": {{\"{listKey}\": [{insertion.InBrackets}]}}";
        return [appended, .. yaml.InsertBeforeClosing(root, inBrackets)];
    }

    public IEnumerable<string> SettingHotkey(Chord chord)
    {
        if (root.Find(SwitchReader.Key) is not (_, MapNode settings))
        {
            return [];
        }

        if (settings.Find("hotkey") is var (key, value))
        {
            int start = yaml.AfterColon(key);
            return [yaml.Replace(start, Math.Max(start, yaml.Offset(value.End)), $" {chord.Word()}")];
        }

        return AddingSetting($"hotkey: {chord.Word()}", $"\"hotkey\": \"{chord.Word()}\"");
    }

    public IEnumerable<string> RemovingBlock() =>
        root.Find(SwitchReader.Key) is var (key, block) ? new Removals(yaml, root).OfSetting(key, block) : [];

    public IEnumerable<string> RemovingFromOrder(string place)
    {
        var settings = root.Find(SwitchReader.Key)?.Value as MapNode;
        var entries = (settings?.Find("between")?.Value as ListNode)?.Items ?? [];
        var named = entries.OfType<ScalarNode>().Where(entry => entry.Text == place);
        return named.SelectMany(entry => new Removals(yaml, root).OfEntry(entry.Place));
    }

    /// <param name="inBrackets">The same for a block in braces, which may have to stay JSON.</param>
    private IEnumerable<string> AddingSetting(string line, string inBrackets)
    {
        if (root.Find(SwitchReader.Key) is not (var blockKey, MapNode settings))
        {
            return [];
        }

        string indent = YamlText.Indent(settings.Entries[0].Key.Place.Column - 1);
        return [yaml.InsertAfterBlock(blockKey, [indent + line]), .. yaml.InsertBeforeClosing(settings, inBrackets)];
    }
}
