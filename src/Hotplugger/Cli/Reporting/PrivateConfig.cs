using System.Text.RegularExpressions;
using Hotplugger.Config;
using Hotplugger.Config.Parsing;
using Hotplugger.Usb;
using Hotplugger.Usb.Wiring;

namespace Hotplugger.Cli.Reporting;

/// <summary>Readies a config for <see cref="StandIns"/>, and tells those what is private in it.</summary>
/// <param name="devices">All that are plugged in.</param>
internal sealed partial class PrivateConfig(StandIns standIns, IReadOnlyList<UsbDevice> devices)
{
    private const string SerialAttribute = "serial";

    /// <summary>
    /// A pattern for serials would fit no stand-in. So such a rule becomes one rule for each serial that it fits now,
    /// and matches the same devices afterwards.
    /// </summary>
    public Configuration WithPlainSerials(Configuration config) =>
        new([.. config.Vms.Select(WithPlainSerials)], config.Switch);

    /// <summary>For a config that does not load. Comments go, as they can say anything.</summary>
    public List<string> LinesOf(string text)
    {
        List<string> lines = [.. ConfigReader.Tidy(text).Split('\n').Select(line => Comment().Replace(line, ""))];
        foreach (Match setting in lines.SelectMany(line => Setting().Matches(line)))
        {
            string key = Fields.Normalize(setting.Groups["key"].Value);
            string value = setting.Groups["value"].Value.Trim();

            // The mistake may be in this very key.
            string? meant = Spelling.Closest(key, [.. RuleReader.Keys, .. VmReader.Keys]);
            if (meant == "serial")
            {
                standIns.AddSerial(value);
            }
            else if (meant == "user" || key.StartsWith("user", StringComparison.Ordinal))
            {
                standIns.AddUser(value);
            }
        }

        foreach (string serial in lines.SelectMany(PossibleSerials.In))
        {
            standIns.AddSerial(serial);
        }

        return lines;
    }

    [GeneratedRegex(@"(^|\s)#.*")]
    private static partial Regex Comment();

    [GeneratedRegex("""(?<key>\w+)["']?\s*[:=]\s*["']?(?<value>[^"',{}\[\]\n]+)""")]
    private static partial Regex Setting();

    private VmConfig WithPlainSerials(VmConfig vm)
    {
        standIns.AddUser(vm.User ?? "");
        return vm with
        {
            Devices = [.. vm.Devices.SelectMany(WithPlainSerial)],
            Exclude = [.. vm.Exclude.SelectMany(WithPlainSerial)],
            Required = [.. vm.Required.SelectMany(WithPlainSerial)],
            Quirks =
            [
                .. vm.Quirks.SelectMany(
                    quirk => WithPlainSerial(quirk.Rule),
                    (quirk, rule) => quirk with { Rule = rule }
                ),
            ],
        };
    }

    private IEnumerable<Rule> WithPlainSerial(Rule rule)
    {
        rule = rule with { Except = [.. rule.Except.SelectMany(WithPlainSerial)] };
        var isOfSerial = rule.Attributes.ToLookup(attribute => attribute.Name == SerialAttribute);
        var serialPart = new Rule(rule.Place) { Serial = rule.Serial, Attributes = [.. isOfSerial[true]] };
        List<string> patterns =
        [
            .. isOfSerial[true].Select(attribute => attribute.Value).Prepend(rule.Serial).OfType<string>(),
        ];
        if (patterns.TrueForAll(StandIns.SaysNothing))
        {
            return [rule];
        }

        patterns.ForEach(standIns.AddSerial);
        var fitting = devices.Where(device => device.Serial != "" && serialPart.Matches(device, Topology.Empty));
        var serials = fitting.Select(device => device.Serial).Distinct().DefaultIfEmpty(patterns[0]);
        return serials.Select(serial => rule with { Serial = serial, Attributes = [.. isOfSerial[false]] });
    }
}
