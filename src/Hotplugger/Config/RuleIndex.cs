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
        string?[] parts = [rule.Serial, port, rule.Product, rule.Id, rule.Manufacturer];
        return parts.Select(part => Glob.StartOf(part ?? "")).FirstOrDefault(start => start != "", "");
    }

    private IEnumerable<string> TextsOf(UsbDevice device)
    {
        string[] names = [device.Serial, device.Product, device.Manufacturer];
        var ports = _topology.Covering(device.Port).Select(port => $"{port}/");
        return [device.Id, .. names, .. names.Select(UdevSpelling.Of), .. UdevSpelling.Serials(device), .. ports];
    }
}
