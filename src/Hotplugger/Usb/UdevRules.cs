using System.Text.RegularExpressions;
using Hotplugger.Linux;

namespace Hotplugger.Usb;

/// <param name="Line">The one that it starts on.</param>
internal sealed record UdevRule(string File, int Line, string Text);

/// <summary>Reads udev's rules.</summary>
internal static partial class UdevRules
{
    public static IReadOnlyList<string> Folders { get; } =
    ["/etc/udev/rules.d", "/run/udev/rules.d", "/usr/local/lib/udev/rules.d", "/usr/lib/udev/rules.d"];

    /// <summary>In the order in which udev applies them. A file hides those of the same name in later folders.</summary>
    public static IEnumerable<UdevRule> In(IEnumerable<string> folders) =>
        folders
            .SelectMany(Files.Paths)
            .Where(path => path.EndsWith(".rules", StringComparison.Ordinal))
            .DistinctBy(Path.GetFileName)
            .OrderBy(Path.GetFileName, StringComparer.Ordinal)
            .SelectMany(RulesIn);

    /// <summary>
    /// Whether a rule turns the device's wake-up off when it is plugged in. udev ran that rule before the setting existed,
    /// and only a second "add" would make it run again. A condition that is not understood here counts as met.
    /// </summary>
    /// <param name="device">Its real folder in sysfs.</param>
    public static bool ForbidWakeUp(IEnumerable<UdevRule> rules, string device)
    {
        var aboutWakeUp = rules.Where(rule => rule.Text.Contains("power/wakeup"));
        var last = aboutWakeUp.LastOrDefault(rule => Condition().Matches(rule.Text).All(one => IsMet(one, device)));
        return last is not null && Condition().Replace(last.Text, "").Contains("disabled");
    }

    private static bool IsMet(Match condition, string device)
    {
        string name = condition.Groups["name"].Value;
        IEnumerable<string?>? values = condition.Groups["key"].Value switch
        {
            "ACTION" => ["add"],
            "SUBSYSTEM" => ["usb"],
            "DEVPATH" => [device[device.IndexOf("/devices/", StringComparison.Ordinal)..]],
            "KERNEL" => [Path.GetFileName(device)],
            "KERNELS" => WithParents(device).Select(Path.GetFileName),
            "SUBSYSTEMS" => WithParents(device).Select(folder => Files.LinkName($"{folder}/subsystem")),
            "DRIVER" => [Files.LinkName($"{device}/driver")],
            "DRIVERS" => WithParents(device).Select(folder => Files.LinkName($"{folder}/driver")),
            "ATTR" => [Files.ReadText($"{device}/{name}")],
            "ATTRS" => WithParents(device).Select(folder => Files.ReadText($"{folder}/{name}")),
            _ => null,
        };
        if (values is null)
        {
            return true;
        }

        string[] patterns = condition.Groups["value"].Value.Split('|');
        bool fits = values.OfType<string>().Any(value => patterns.Any(pattern => Wildcards.Match(pattern, value)));
        return fits == (condition.Groups["operator"].Value == "==");
    }

    private static IEnumerable<string> WithParents(string device)
    {
        for (string? folder = device; folder is not null; folder = Path.GetDirectoryName(folder))
        {
            yield return folder;
        }
    }

    /// <summary>A backslash continues a rule on the next line.</summary>
    private static IEnumerable<UdevRule> RulesIn(string file)
    {
        string[] lines = (Files.ReadText(file) ?? "").Split('\n');
        for (int index = 0; index < lines.Length; index++)
        {
            int start = index + 1;
            string rule = lines[index].Trim();
            while (rule.EndsWith('\\') && index + 1 < lines.Length)
            {
                index++;
                rule = rule[..^1] + lines[index].Trim();
            }

            if (!rule.StartsWith('#'))
            {
                yield return new UdevRule(file, start, rule);
            }
        }
    }

    [GeneratedRegex("""(?<key>[A-Z]+)(\{(?<name>[^}]*)\})?\s*(?<operator>==|!=)\s*"(?<value>[^"]*)""")]
    private static partial Regex Condition();
}
