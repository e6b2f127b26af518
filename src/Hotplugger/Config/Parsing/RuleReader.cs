using System.Text.RegularExpressions;
using Hotplugger.Usb;
using Hotplugger.Usb.Naming;

namespace Hotplugger.Config.Parsing;

/// <summary>Reads the entries of <c>devices</c>, <c>exclude</c> and <c>required</c>.</summary>
internal static partial class RuleReader
{
    public const string Except = "except";

    private const int MaxPattern = 1024;

    public static IReadOnlyList<string> Keys { get; } =
    ["port", "id", "serial", "manufacturer", "product", "class", "attr"];

    public static IReadOnlyList<string> KeysWithExcept { get; } = [.. Keys, Except];

    public static List<Rule> Read(Fields vm, string key, Problems problems) =>
        [.. vm.List(key).Select(node => Read(node, key, problems)).OfType<Rule>()];

    private static Rule? Read(Node node, string list, Problems problems)
    {
        if (node is not MapNode { Entries.Count: > 0 } map)
        {
            problems.Add(
                node.Place,
                $"each entry of '{list}' is a rule such as 'id: 046d:c52b', with one or more of: {string.Join(", ", Keys)}"
            );
            return null;
        }

        var fields = FieldsOf(map, list == Except ? Keys : KeysWithExcept, list, problems);
        if (list != Except && fields.Has(Except) && map.Entries.Count == 1)
        {
            problems.Add(
                node.Place,
                "this rule has nothing but 'except'; indent that as far as the keys of the rule that it belongs to, with no dash"
            );
        }

        return Read(node.Place, fields, problems);
    }

    public static Fields FieldsOf(MapNode map, IReadOnlyList<string> keys, string list, Problems problems)
    {
        foreach (var (key, value) in map.Entries)
        {
            // Left out silently, an empty value would widen the rule.
            if (value.IsNull || value is MapNode { Entries.Count: 0 })
            {
                problems.Add(key.Place, $"'{PlainText.Excerpt(key.Text)}' has no value; correct it, or remove the key");
            }
            else if (value is ScalarNode { Text.Length: > MaxPattern })
            {
                problems.Add(
                    key.Place,
                    $"'{PlainText.Excerpt(key.Text)}' has too long a value; correct it, or remove the key"
                );
            }
        }

        return new Fields(map.Entries, keys, $"in a rule of '{list}'", problems);
    }

    public static Rule Read(Place place, Fields fields, Problems problems)
    {
        var port = fields.Scalar("port");
        var name = port is null ? null : ReadPort(port, problems);
        return new Rule(place)
        {
            Port = name?.Text ?? port?.Text,
            PortName = name,
            Id = fields.Scalar("id") is { } id ? ReadId(id, problems) : null,
            Serial = fields.Scalar("serial") is { } serial ? ReadSerial(serial, problems) : null,
            Manufacturer = fields.Scalar("manufacturer")?.Text,
            Product = fields.Scalar("product")?.Text,
            Class = fields.Scalar("class") is { } usbClass ? ReadClass(usbClass, problems) : null,
            Attributes = fields["attr"] is { } attributes ? ReadAttributes(attributes, fields, problems) : [],
            Except = Read(fields, Except, problems),
        };
    }

    private static PortName? ReadPort(ScalarNode node, Problems problems)
    {
        var name = PortName.Parse(node.Text, out string problem);
        if (Glob.IsPattern(name?.Text ?? node.Text) || IsPatternOfOwn(node.Text))
        {
            return null;
        }

        if (name is null)
        {
            problems.Add(node.Place, problem);
        }

        return name;
    }

    /// <summary>A star in a pasted udev rule is udev's. Anywhere else it is the rule's own, as in a by-path name that ends in one.</summary>
    private static bool IsPatternOfOwn(string text) => text.Contains('*') && !text.Contains("==");

    private static string ReadSerial(ScalarNode node, Problems problems)
    {
        if (NameOfDrive().IsMatch(node.Text))
        {
            problems.Warn(
                node.Place,
                "this is the name of a drive, which USB does not tell; use the name in /dev/disk/by-id that starts with 'usb-'"
            );
        }

        return node.Text;
    }

    private static string? ReadId(ScalarNode node, Problems problems)
    {
        string?[] parts = [.. node.Text.Split(':').Select(part => Hex(part, digits: 4))];
        if (parts is [string vendor, string product])
        {
            return $"{vendor}:{product}";
        }

        problems.Add(
            node.Place,
            $"'{PlainText.Excerpt(node.Text)}' is not a USB id; write vendor:product in hex, such as 046d:c52b, or 046d:* for all of a vendor"
        );
        return null;
    }

    private static string? ReadClass(ScalarNode node, Problems problems)
    {
        string pattern = Hex(node.Text, digits: 2) ?? node.Text.ToLowerInvariant().Replace('_', '-').Replace(' ', '-');
        string? ifDecimal =
            byte.TryParse(node.Text, out byte number) && number >= 10
                ? UsbClasses.Names.GetValueOrDefault(number)
                : null;
        var codes = Enumerable.Range(1, byte.MaxValue).Select(code => (byte)code);
        if (pattern.Length > MaxPattern || !codes.Any(code => UsbClasses.Matches(pattern, code)))
        {
            string remedy = ifDecimal is null
                ? $"write 01 to ff, or one of: {string.Join(", ", UsbClasses.Names.Values)}"
                : $"classes are in hex, so write '{ifDecimal}'";
            problems.Add(node.Place, $"'{PlainText.Excerpt(node.Text)}' is not a USB class; {remedy}");
            return null;
        }

        if (ifDecimal is not null)
        {
            problems.Warn(
                node.Place,
                $"class {node.Text} is read as hex; if you mean it as decimal, write '{ifDecimal}', else write 0x{pattern}"
            );
        }

        return pattern;
    }

    /// <summary>Hex, or a pattern for it, as sysfs writes it: small letters, padded, with no 0x.</summary>
    private static string? Hex(string text, int digits)
    {
        text = text.Trim().ToLowerInvariant();
        if (text.StartsWith("0x", StringComparison.Ordinal))
        {
            text = text[2..];
        }

        if (Glob.IsPattern(text))
        {
            return HexPattern().IsMatch(text) ? text : null;
        }

        return text.Length > 0 && text.Length <= digits && text.All(char.IsAsciiHexDigit)
            ? text.PadLeft(digits, '0')
            : null;
    }

    private static List<(string, string)> ReadAttributes(Node node, Fields fields, Problems problems)
    {
        if (node is not MapNode map)
        {
            problems.Add(node.Place, "'attr' takes a map of sysfs attributes, such as 'attr: {speed: 480}'");
            return [];
        }

        var attributes = new List<(string, string)>();
        var seen = new HashSet<string>();
        foreach (var (key, value) in map.Entries)
        {
            string name = PlainText.Excerpt(key.Text);
            if (!AttributeName().IsMatch(key.Text))
            {
                problems.Add(
                    key.Place,
                    $"'{name}' is not a sysfs attribute; name a file in the device's folder, such as bcdDevice"
                );
            }
            else if (!seen.Add(key.Text))
            {
                problems.Add(key.Place, $"attribute '{name}' is given twice; remove one");
            }
            else if (fields.AsScalar(value, $"attribute '{name}' takes one value") is { } scalar)
            {
                attributes.Add((key.Text, scalar.Text));
            }
        }
        return attributes;
    }

    [GeneratedRegex("^(/dev/disk/by-id/)?(ata|nvme|scsi|wwn)-")]
    private static partial Regex NameOfDrive();

    [GeneratedRegex(@"^([0-9a-f*?]|\[[!^]?[0-9a-f-]+\])+$")]
    private static partial Regex HexPattern();

    [GeneratedRegex(@"^[A-Za-z0-9_][A-Za-z0-9_.:-]*(/[A-Za-z0-9_][A-Za-z0-9_.:-]*)*$")]
    private static partial Regex AttributeName();
}
