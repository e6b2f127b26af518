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
            return insertion.Into(settings, listKey);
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
            return [yaml.Replace(start, Math.Max(start, yaml.Offset(value.End)), $" {yaml.Word(chord.Word())}")];
        }

        return yaml.InsertSetting(settings, "hotkey", yaml.Word(chord.Word()));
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
}
