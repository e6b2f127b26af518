using Hotplugger.Config.Parsing;
using Hotplugger.Usb;
using Hotplugger.Usb.Naming;

namespace Hotplugger.Config.Editing;

/// <param name="Comment">What is plugged in there, or null.</param>
internal sealed record NewPort(PortName Name, string? Comment);

/// <summary>
/// Adds and removes entries by changing only that text, so that all else in the file stays as its owner wrote it.
/// YAML has many ways to write a list, so each edit is tried, and kept only if the result reads as intended.
/// </summary>
/// <param name="folder">Where the config's relative paths start.</param>
internal sealed class ConfigEditor(string folder)
{
    /// <param name="vm">As the config has it, or as it is to be added.</param>
    /// <returns>Null if no edit changes just that, as when the VM's list is an anchor that others use.</returns>
    public string? AddPorts(string text, VmConfig vm, IReadOnlyList<NewPort> ports)
    {
        var changed = vm with { Ports = [.. vm.Ports, .. ports.Select(port => new PortEntry(port.Name, Place.Start))] };
        var present = vm.Ports.Select(entry => NewItem.Of(new NewPort(entry.Name, Comment: null)));
        return AddToList(text, changed, "ports", [.. present], [.. ports.Select(NewItem.Of)]);
    }

    public string? AddDevices(string text, VmConfig vm, IReadOnlyList<UsbDevice> devices)
    {
        var changed = vm with { Devices = [.. vm.Devices, .. devices.Select(Rule.For)] };
        return AddToList(text, changed, "devices", ItemsOf(vm.Devices), ItemsFor(devices));
    }

    public string? AddExclusions(string text, VmConfig vm, IReadOnlyList<UsbDevice> devices)
    {
        var changed = vm with { Exclude = [.. vm.Exclude, .. devices.Select(Rule.For)] };
        return AddToList(text, changed, "exclude", ItemsOf(vm.Exclude), ItemsFor(devices));
    }

    /// <returns>Null if no edit changes just that.</returns>
    public string? AddSwitchPorts(string text, IReadOnlyList<NewPort> ports) =>
        EditSwitch(
            text,
            before =>
                before with
                {
                    Ports = [.. before.Ports, .. ports.Select(port => new PortEntry(port.Name, Place.Start))],
                },
            edits => edits.AddingTo("ports", [.. ports.Select(NewItem.Of)])
        );

    public string? AddToSwitchOrder(string text, IReadOnlyList<string> places) =>
        EditSwitch(
            text,
            before => before with { Between = [.. before.Between, .. places] },
            edits => edits.AddingTo("between", [.. places.Select(place => NewItem.Of(place, new YamlText(text)))])
        );

    public string? SetHotkey(string text, Chord chord) =>
        EditSwitch(text, before => before with { Hotkey = chord }, edits => edits.SettingHotkey(chord));

    /// <returns>Null if no edit changes just that.</returns>
    public string? RemovePorts(string text, Func<Configuration, IEnumerable<PortEntry>> unwantedIn)
    {
        string? edited = text;
        while (edited is not null && Read(edited) is { } config)
        {
            if (unwantedIn(config).FirstOrDefault() is not { } entry)
            {
                return edited;
            }

            // Through an anchor, several VMs can have the very same entry.
            List<PortEntry> Rest(IEnumerable<PortEntry> ports) => [.. ports.Where(other => other.Place != entry.Place)];
            var vms = config.Vms.Select(vm => vm with { Ports = Rest(vm.Ports) });
            var switched = config.Switch is { } before ? before with { Ports = Rest(before.Ports) } : null;
            edited =
                switched?.Ports.Count == 0
                    ? RemoveSwitch(edited)
                    : RemoveEntry(edited, entry.Place, new Configuration([.. vms], switched));
        }

        return null;
    }

    /// <summary>Takes rules out of <c>devices</c>. Null if no edit changes just that.</summary>
    public string? RemoveDevices(string text, Func<Rule, bool> isUnwanted)
    {
        string? edited = text;
        while (edited is not null && Read(edited) is { } config)
        {
            if (config.Vms.SelectMany(vm => vm.Devices).FirstOrDefault(isUnwanted) is not { } rule)
            {
                return edited;
            }

            var vms = config.Vms.Select(vm =>
                vm with
                {
                    Devices = [.. vm.Devices.Where(other => other.Place != rule.Place)],
                }
            );
            edited = RemoveEntry(edited, rule.Place, new Configuration([.. vms], config.Switch));
        }

        return null;
    }

    /// <summary>Has a rule of <c>devices</c> pass over a device. Null if no edit changes just that.</summary>
    public string? AddException(string text, Rule rule, UsbDevice device)
    {
        if (
            Read(text) is not { } before
            || TreeOf(text) is not { } root
            || Removals.MapAt(root, rule.Place) is not { } map
        )
        {
            return null;
        }

        Rule Changed(Rule other) =>
            other.Place == rule.Place ? other with { Except = [.. other.Except, Rule.For(device)] } : other;
        var vms = before.Vms.Select(vm => vm with { Devices = [.. vm.Devices.Select(Changed)] });
        var edits = new ListInsertion(new YamlText(text), ItemsFor([device])).Into(map, RuleReader.Except);
        return FirstThatMeans(text, edits, new Configuration([.. vms], before.Switch));
    }

    /// <summary>Takes it out of the switch too. Null if no edit changes just that, as when it holds an anchor.</summary>
    public string? RemoveVm(string text, string name)
    {
        if (
            RemoveFromSwitch(text, name) is not { } edited
            || Read(edited) is not { } config
            || TreeOf(edited) is not MapNode root
        )
        {
            return null;
        }

        var entries = (root.Find(ConfigReader.RootKey)?.Value as MapNode)?.Entries ?? [];
        var yaml = new YamlText(edited);
        var edits = entries
            .Where(entry => entry.Key.Text == name)
            .SelectMany(entry => new Removals(yaml, root).OfSetting(entry.Key, entry.Value));
        return FirstThatMeans(
            text,
            edits,
            new Configuration([.. config.Vms.Where(vm => vm.Name != name)], config.Switch)
        );
    }

    private static List<NewItem> ItemsOf(IEnumerable<Rule> rules) =>
        [.. rules.Select(rule => NewItem.Of(rule, comment: null))];

    private static List<NewItem> ItemsFor(IEnumerable<UsbDevice> devices) =>
        [.. devices.Select(device => NewItem.Of(Rule.For(device), device.Name))];

    private static Node? TreeOf(string text) => YamlTree.Parse(ConfigReader.Tidy(text), new Problems());

    private static string Meaning(Configuration config) =>
        ConfigDocument.Meaning(new([.. config.Vms.OrderBy(vm => vm.Name, StringComparer.Ordinal)], config.Switch));

    private Configuration? Read(string text) => ConfigReader.Parse(text, folder).Config;

    /// <param name="changed">The VM as it is to be.</param>
    private string? AddToList(string text, VmConfig changed, string key, List<NewItem> present, List<NewItem> added)
    {
        if (Read(text) is not { } before || TreeOf(text) is not MapNode root)
        {
            return null;
        }

        var intended = new Configuration(
            [.. before.Vms.Where(other => other.Name != changed.Name), changed],
            before.Switch
        );
        return FirstThatMeans(
            text,
            new VmListInsertion(new YamlText(text), changed, key, present, added).Edits(root),
            intended
        );
    }

    private string? RemoveEntry(string text, Place place, Configuration intended) =>
        TreeOf(text) is { } root
            ? FirstThatMeans(text, new Removals(new YamlText(text), root).OfEntry(place), intended)
            : null;

    private string? RemoveSwitch(string text) => EditSwitch(text, _ => null, edits => edits.RemovingBlock());

    /// <summary>The switch goes with its last VM. Where one VM would be left alone in it, the host joins.</summary>
    private string? RemoveFromSwitch(string text, string name)
    {
        var order = Read(text)?.SwitchOrder ?? [];
        if (!order.Contains(name))
        {
            return text;
        }

        if (order.All(place => place == name || place == SwitchConfig.Host))
        {
            return RemoveSwitch(text);
        }

        if (Read(text)?.Switch?.Between.Count == 0)
        {
            return text;
        }

        string? edited = order.Count == 2 ? AddToSwitchOrder(text, [SwitchConfig.Host]) : text;
        return edited is null
            ? null
            : EditSwitch(
                edited,
                before => before with { Between = [.. before.Between.Where(place => place != name)] },
                edits => edits.RemovingFromOrder(name)
            );
    }

    private string? EditSwitch(
        string text,
        Func<SwitchConfig, SwitchConfig?> change,
        Func<SwitchEdits, IEnumerable<string>> edits
    )
    {
        if (Read(text) is not { } before || TreeOf(text) is not MapNode root)
        {
            return null;
        }

        var changed = change(before.Switch ?? new SwitchConfig([], [], Chord.None));
        return FirstThatMeans(
            text,
            edits(new SwitchEdits(new YamlText(text), root)),
            new Configuration(before.Vms, changed)
        );
    }

    private string? FirstThatMeans(string text, IEnumerable<string> edits, Configuration intended)
    {
        string meaning = Meaning(intended);
        var fitting = new YamlText(text).IsJson ? edits.Where(edited => new YamlText(edited).IsJson) : edits;
        return fitting.FirstOrDefault(edited => Read(edited) is { } after && Meaning(after) == meaning);
    }
}
