using System.Text.RegularExpressions;
using Hotplugger.Config.Parsing;

namespace Hotplugger.Config.Editing;

/// <summary>The ways in which entries of one of a VM's lists, and if need be the VM, might be written into a config. Not all of them are right.</summary>
/// <param name="present">What the list has already.</param>
internal sealed partial class VmListInsertion(
    YamlText yaml,
    VmConfig vm,
    string listKey,
    IReadOnlyList<NewItem> present,
    IReadOnlyList<NewItem> added
)
{
    private const int UsualStep = ListInsertion.UsualStep;

    private readonly ListInsertion _list = new(yaml, added);

    public IEnumerable<string> Edits(MapNode root)
    {
        if (root.Find(ConfigReader.RootKey) is not var (key, vms))
        {
            return [];
        }

        var entries = (vms as MapNode)?.Entries ?? [];
        var (name, body) = entries.FirstOrDefault(entry => entry.Key.Text == vm.Name);
        if (body is not MapNode settings)
        {
            return WithNewVm(key, vms, sibling: entries.Count > 0 ? entries[0].Key : null);
        }

        // A list that was merged in from an anchor stands above the VM.
        if (settings.Find(listKey) is var (ownKey, list) && IsWithin(ownKey, name))
        {
            return _list.Into(ownKey, list);
        }

        return WithNewList(name, settings);
    }

    [GeneratedRegex(@"\G[ \t]*(\{ *\}|\[ *\]|~|null|Null|NULL)")]
    private static partial Regex EmptyValue();

    private bool IsWithin(ScalarNode key, ScalarNode vmName) => yaml.Offset(key.Place) > yaml.Offset(vmName.Place);

    private IEnumerable<string> SettingsOfNewVm(Func<string, string> spell)
    {
        var document = VmDocument.Of(vm);
        (string Key, string? Value)[] settings =
        [
            ("socket", document.Socket),
            ("libvirt", document.Libvirt),
            ("proxmox", document.Proxmox?.ToString()),
            ("user", document.User),
        ];
        return settings
            .Where(setting => setting.Value is not null)
            .Select(setting =>
                $"{spell(setting.Key)}: {(setting.Key == "proxmox" ? setting.Value : spell($"{setting.Value}"))}"
            );
    }

    private IEnumerable<string> WithNewVm(ScalarNode key, Node vms, ScalarNode? sibling)
    {
        int step = sibling is null ? UsualStep : Math.Max(1, sibling.Place.Column - key.Place.Column);
        int ofName = key.Place.Column - 1 + step;
        int ofSettings = ofName + step;
        var settings = SettingsOfNewVm(YamlText.Scalar)
            .Append($"{listKey}:")
            .Select(setting => YamlText.Indent(ofSettings) + setting);
        string withVm = yaml.InsertAfterBlock(
            key,
            [$"{YamlText.Indent(ofName)}{YamlText.Scalar(vm.Name)}:", .. settings, .. _list.Lines(ofSettings + step)]
        );
        yield return withVm;

        var empty = EmptyValue().Match(yaml.Text, yaml.AfterColon(key));
        if (empty.Success)
        {
            yield return withVm.Remove(empty.Index, empty.Length);
        }

        string inBrackets =
            $"{ConfigDocument.Quote(vm.Name)}: {{{string.Join(", ", SettingsOfNewVm(yaml.Word))}, {yaml.Word(listKey)}: [{_list.InBrackets}]}}";
        foreach (string edited in yaml.InsertBeforeClosing(vms, inBrackets))
        {
            yield return edited;
        }
    }

    /// <summary>A list of its own replaces one that was merged in, so it repeats those entries.</summary>
    private IEnumerable<string> WithNewList(ScalarNode name, MapNode settings)
    {
        var ownKeys = settings.Entries.Select(entry => entry.Key).Where(key => IsWithin(key, name));
        int indent = ownKeys.Min(key => (int?)key.Place.Column - 1) ?? yaml.IndentOf(yaml.LastLineOf(name));
        var whole = new ListInsertion(yaml, [.. present, .. added]);
        yield return yaml.InsertAfterBlock(
            name,
            [$"{YamlText.Indent(indent)}{listKey}:", .. whole.Lines(indent + UsualStep)]
        );

        foreach (string edited in yaml.InsertBeforeClosing(settings, $"{yaml.Word(listKey)}: [{whole.InBrackets}]"))
        {
            yield return edited;
        }
    }
}
