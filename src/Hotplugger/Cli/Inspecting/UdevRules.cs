using System.Text.RegularExpressions;
using Hotplugger.Control;
using Hotplugger.Linux;

namespace Hotplugger.Cli.Inspecting;

/// <summary>Finds udev rules that pass USB devices to VMs too. Two tools that do so take devices from each other.</summary>
internal static partial class UdevRules
{
    private const int LargestScript = 256 * 1024;
    private const string Reload = "then run 'udevadm control --reload'";

    public static IReadOnlyList<string> Folders { get; } =
    ["/etc/udev/rules.d", "/run/udev/rules.d", "/usr/local/lib/udev/rules.d", "/usr/lib/udev/rules.d"];

    public static IEnumerable<Finding> FindRivals(IEnumerable<string> folders)
    {
        // A file hides those of the same name in later folders.
        var paths = folders.SelectMany(folder =>
            Files.Names(folder).Order(StringComparer.Ordinal).Select(name => $"{folder}/{name}")
        );
        var inForce = paths
            .Where(path => path.EndsWith(".rules", StringComparison.Ordinal))
            .DistinctBy(Path.GetFileName);
        return inForce.Select(FirstRivalIn).OfType<Finding>();
    }

    private static Finding? FirstRivalIn(string file)
    {
        foreach (var (line, rule) in RulesIn(file))
        {
            if (rule.Contains("hotplugger", StringComparison.OrdinalIgnoreCase) && rule.Contains(".py"))
            {
                return new Finding(
                    Level.Fault,
                    "udev",
                    $"{file}:{line} still runs the Python script; remove its rules, {Reload}"
                );
            }

            string? command = Command()
                .Matches(rule)
                .Select(match => match.Groups["command"].Value)
                .FirstOrDefault(PassesDevices);
            if (command is not null)
            {
                string program = command.Split(' ')[0];
                string remedy = $"if those are on Hotplugger's sockets, remove its rules, {Reload}";
                return new Finding(
                    Level.Warning,
                    "udev",
                    $"{file}:{line} runs {program}, which also passes USB devices to VMs; {remedy}"
                );
            }
        }

        return null;
    }

    /// <summary>Each with the line that it starts on. A backslash continues a rule on the next line.</summary>
    private static IEnumerable<(int Line, string Rule)> RulesIn(string file)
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
                yield return (start, rule);
            }
        }
    }

    private static bool PassesDevices(string command)
    {
        var scripts = command.Split(' ', '\'').Where(Path.IsPathRooted).Select(ReadScript);
        return scripts.Prepend(command).Any(Passthrough().IsMatch);
    }

    private static string ReadScript(string path)
    {
        var file = new FileInfo(path);
        string? text = file.Exists && file.Length is > 0 and < LargestScript ? Files.ReadText(path) : null;
        return text is null || text.Contains('\0') ? "" : text;
    }

    [GeneratedRegex("""(RUN|PROGRAM|SYSTEMD_WANTS\})[^=,]*=+\s*"(?<command>[^"]*)""")]
    private static partial Regex Command();

    [GeneratedRegex(
        @"virsh.*-device|attachDevice|usb-host|qm (set|monitor)|libvirt.(usb|hotplug)|usb.libvirt",
        RegexOptions.IgnoreCase
    )]
    private static partial Regex Passthrough();
}
