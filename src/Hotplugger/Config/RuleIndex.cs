using Hotplugger.Usb;
using Hotplugger.Usb.Wiring;

namespace Hotplugger.Config;

/// <summary>Finds the few rules that may fit a device, so that a thousand rules and a thousand devices are no million tries.</summary>
internal sealed class RuleIndex
{
    private readonly Topology _topology;

    /// <summary>Each rule is filed under one text that a device must have, up to its first wildcard.</summary>
    private readonly ILookup<string, (int Order, VmConfig Vm, Rule Rule)> _byStart;
    private readonly int[] _lengths;

    public RuleIndex(Configuration config, Func<VmConfig, IEnumerable<Rule>> rulesOf, Topology topology)
    {
        _topology = topology;
        var rules = config.Vms.SelectMany(rulesOf, (vm, rule) => (vm, rule));
        _byStart = rules.Select((entry, order) => (order, entry.vm, entry.rule)).ToLookup(entry => StartOf(entry.rule));
        _lengths = [.. _byStart.Select(group => group.Key.Length).Distinct()];
    }

    /// <summary>Those that fit but for their attributes, in the file's order.</summary>
    public List<(VmConfig Vm, Rule Rule)> Fitting(UsbDevice? device)
    {
        if (device is null || _lengths.Length == 0)
        {
            return [];
        }

        var starts = TextsOf(device)
            .SelectMany(text => _lengths.Where(length => length <= text.Length).Select(length => text[..length]));
        var candidates = starts
            .Distinct()
            .SelectMany(start => _byStart[start])
            .Where(entry => entry.Rule.Fits(device, _topology));
        return [.. candidates.OrderBy(entry => entry.Order).Select(entry => (entry.Vm, entry.Rule))];
    }

    /// <summary>The part that most likely tells devices apart comes first.</summary>
    private string StartOf(Rule rule)
    {
        string? port = rule.PortName is { } name ? $"{_topology.Resolve(name).Port}/" : null;
        string?[] parts = [SerialPartOf(rule), port, rule.Product, rule.Id, rule.Manufacturer];
        return parts
            .Select(part => Glob.StartOf(part ?? "").ToLowerInvariant())
            .FirstOrDefault(start => start != "", "");
    }

    /// <summary>Of udev's spellings, only the last word is sure to be the device's.</summary>
    private static string? SerialPartOf(Rule rule)
    {
        string? serial = UdevSpelling.SerialInLink(rule.Serial ?? "") ?? rule.Serial;
        if (serial?.Contains('_') != true)
        {
            return serial;
        }

        return Glob.IsPattern(serial) ? null : LastWordOf(serial);
    }

    private static string LastWordOf(string text) => text[(text.LastIndexOf('_') + 1)..];

    private IEnumerable<string> TextsOf(UsbDevice device)
    {
        string[] names = [device.Serial, device.Product, device.Manufacturer, device.Name];
        string[] serials =
        [
            device.Serial,
            UdevSpelling.SerialOf(device),
            $"{UdevSpelling.SerialInLink(device.Serial)}",
        ];
        var ports = _topology.Covering(device.Port).Select(port => $"{port}/");
        string[] texts =
        [
            device.Id,
            .. names,
            .. names.Select(UdevSpelling.Of),
            .. serials.Select(LastWordOf),
            .. ports,
        ];
        return texts.Select(text => text.ToLowerInvariant());
    }
}
