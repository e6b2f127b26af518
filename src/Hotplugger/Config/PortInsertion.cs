using System.Text.RegularExpressions;

namespace Hotplugger.Config;

/// <summary>The ways in which ports, and if need be their VM, might be written into a config. Not all of them are right.</summary>
internal sealed partial class PortInsertion(YamlText yaml, VmConfig vm, IReadOnlyList<NewPort> ports)
{
    private const int UsualStep = 2;

    private string FlowItems => string.Join(", ", ports.Select(port => ConfigDocument.Quote(port.Name.Text)));

    public IEnumerable<string> Edits(MapNode root)
    {
        if (Find(root, ConfigReader.RootKey) is not var (key, vms))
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
        if (Find(settings, "ports") is var (portsKey, list) && IsWithin(portsKey, name))
        {
            return IntoList(portsKey, list);
        }

        return WithNewList(name, settings);
    }

    private static (ScalarNode Key, Node Value)? Find(MapNode map, string key)
    {
        var entry = map.Entries.FirstOrDefault(one => Fields.Normalize(one.Key.Text) == key);
        return entry.Key is null ? null : entry;
    }

    private static string Scalar(string text)
    {
        bool needsNoQuotes = Plain().IsMatch(text) && !text.Equals("null", StringComparison.OrdinalIgnoreCase);
        return needsNoQuotes ? text : ConfigDocument.Quote(text);
    }

    private static string Indent(int width) => new(' ', width);

    [GeneratedRegex("^[A-Za-z0-9_/][A-Za-z0-9_./-]*$")]
    private static partial Regex Plain();

    [GeneratedRegex(@"\G[ \t]*(\{ *\}|\[ *\]|~|null|Null|NULL)")]
    private static partial Regex EmptyValue();

    [GeneratedRegex("""\G\s*(?<value>"[^"\r\n]*"|'[^'\r\n]*'|[^\s,\]}]+)""")]
    private static partial Regex SingleValue();

    private bool IsWithin(ScalarNode key, ScalarNode vmName) => yaml.Offset(key.Place) > yaml.Offset(vmName.Place);

    private IEnumerable<string> Items(int indent) =>
        ports.Select(port =>
            port.Comment is null ? $"{Indent(indent)}- {port.Name}" : $"{Indent(indent)}- {port.Name}  # {port.Comment}"
        );

    private IEnumerable<string> SettingsOfNewVm()
    {
        var document = VmDocument.Of(vm);
        (string Key, string? Value)[] settings =
        [
            ("socket", document.Socket),
            ("libvirt", document.Libvirt),
            ("proxmox", document.Proxmox?.ToString()),
            ("user", document.User),
            ("reserve", vm.Reserve == Reserve.Never ? null : document.Reserve),
        ];
        return settings
            .Where(setting => setting.Value is not null)
            .Select(setting => $"{setting.Key}: {Scalar($"{setting.Value}")}");
    }

    private IEnumerable<string> WithNewVm(ScalarNode key, Node vms, ScalarNode? sibling)
    {
        int step = sibling is null ? UsualStep : Math.Max(1, sibling.Place.Column - key.Place.Column);
        int ofName = key.Place.Column - 1 + step;
        int ofSettings = ofName + step;
        var settings = SettingsOfNewVm().Append("ports:").Select(setting => Indent(ofSettings) + setting);
        string added = yaml.InsertAfterBlock(
            key,
            [$"{Indent(ofName)}{Scalar(vm.Name)}:", .. settings, .. Items(ofSettings + step)]
        );
        yield return added;

        var empty = EmptyValue().Match(yaml.Text, yaml.AfterColon(key));
        if (empty.Success)
        {
            yield return added.Remove(empty.Index, empty.Length);
        }

        string inBrackets =
            $"{ConfigDocument.Quote(vm.Name)}: {{{string.Join(", ", SettingsOfNewVm())}, ports: [{FlowItems}]}}";
        foreach (string edited in yaml.InsertBeforeClosing(vms, inBrackets))
        {
            yield return edited;
        }
    }

    private IEnumerable<string> IntoList(ScalarNode key, Node list)
    {
        int indent = list is ListNode ? list.Place.Column - 1 : key.Place.Column - 1 + UsualStep;
        yield return yaml.InsertAfterBlock(key, Items(indent));
        yield return yaml.InsertAfterBlock(key, Items(yaml.IndentOf(yaml.LastLineOf(key))));
        foreach (string edited in yaml.InsertBeforeClosing(list, FlowItems))
        {
            yield return edited;
        }

        // One value, or an alias, becomes the first of a list.
        var single = SingleValue().Match(yaml.Text, yaml.AfterColon(key)).Groups["value"];
        if (single.Success)
        {
            string items = list.IsNull ? FlowItems : $"{single.Value}, {FlowItems}";
            yield return yaml.Replace(single.Index, single.Index + single.Length, $"[{items}]");
        }
    }

    /// <summary>A list of its own replaces one that was merged in, so it repeats those ports.</summary>
    private IEnumerable<string> WithNewList(ScalarNode name, MapNode settings)
    {
        var ownKeys = settings.Entries.Select(entry => entry.Key).Where(key => IsWithin(key, name));
        int indent = ownKeys.Min(key => (int?)key.Place.Column - 1) ?? yaml.IndentOf(yaml.LastLineOf(name));
        var merged = vm.Ports.Select(entry => $"{Indent(indent + UsualStep)}- {entry.Name}");
        yield return yaml.InsertAfterBlock(name, [$"{Indent(indent)}ports:", .. merged, .. Items(indent + UsualStep)]);

        var items = vm.Ports.Select(entry => ConfigDocument.Quote(entry.Name.Text)).Append(FlowItems);
        foreach (string edited in yaml.InsertBeforeClosing(settings, $"ports: [{string.Join(", ", items)}]"))
        {
            yield return edited;
        }
    }
}
