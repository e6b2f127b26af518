using Hotplugger.Usb;
using Hotplugger.Usb.Wiring;

namespace Hotplugger.Config;

/// <summary>Passes over the rules that cannot fit a device with one search for a text each, as a full try costs a hundred times that.</summary>
internal sealed class RuleIndex(Configuration config, Func<VmConfig, IEnumerable<Rule>> rulesOf, Topology topology)
{
    private readonly List<Entry> _entries =
    [
        .. config.Vms.SelectMany(rulesOf, (vm, rule) => new Entry(vm, rule, ClueOf(rule, topology))),
    ];

    /// <summary>Those that fit but for their attributes, in the file's order.</summary>
    public List<(VmConfig Vm, Rule Rule)> Fitting(UsbDevice? device)
    {
        if (device is null || _entries.Count == 0)
        {
            return [];
        }

        string texts = TextsOf(device);
        var fitting = _entries.FindAll(entry => texts.Contains(entry.Clue) && entry.Rule.Fits(device, topology));
        return fitting.ConvertAll(entry => (entry.Vm, entry.Rule));
    }

    /// <summary>A text that each device has which fits the rule.</summary>
    private static string ClueOf(Rule rule, Topology topology)
    {
        string? port = rule.PortName is { } name ? $"<{topology.Resolve(name).Port}>" : rule.Port;
        string?[] parts = [SerialPartOf(rule), port, rule.Product, rule.Id, rule.Manufacturer, rule.Class];
        var clues = parts.Select(part => Glob.PlainPartOf(part ?? "").ToLowerInvariant());
        return clues.FirstOrDefault(clue => clue != "", "");
    }

    /// <summary>Of udev's spellings, only the last word is sure to be the device's.</summary>
    private static string? SerialPartOf(Rule rule)
    {
        string? serial = UdevSpelling.SerialInLink(rule.Serial ?? "") ?? rule.Serial;
        if (serial?.Contains('_') != true)
        {
            return serial;
        }

        return Glob.IsPattern(serial) ? null : serial[(serial.LastIndexOf('_') + 1)..];
    }

    private string TextsOf(UsbDevice device)
    {
        string[] names = [device.Serial, device.Product, device.Manufacturer, device.Name];
        var ports = topology.Covering(device.Port);
        string[] texts =
        [
            device.Id,
            .. names,
            .. names.Select(UdevSpelling.Of),
            UdevSpelling.SerialOf(device),
            .. ports.Select(port => $"<{port}>"),
            .. ports.SelectMany(port => topology.BusOf(port)?.AllNames(port) ?? []),
            .. device.Classes.Select(code => $"{code:x2} {UsbClasses.Names.GetValueOrDefault(code)}"),
        ];
        return string.Join('\n', texts).ToLowerInvariant();
    }

    private sealed record Entry(VmConfig Vm, Rule Rule, string Clue);
}
