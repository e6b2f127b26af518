using System.Text.RegularExpressions;
using Hotplugger.Control;
using Hotplugger.Linux;
using Hotplugger.Usb;

namespace Hotplugger.Cli.Inspecting;

/// <summary>Finds udev rules that pass USB devices to VMs too. Two tools that do so take devices from each other.</summary>
internal static partial class UdevRivals
{
    private const int LargestScript = 256 * 1024;
    private const string Reload = "then run 'udevadm control --reload'";

    /// <summary>The first in each file.</summary>
    public static IEnumerable<Finding> Find() =>
        UdevRules
            .In(UdevRules.Folders)
            .GroupBy(rule => rule.File)
            .SelectMany(file => file.Select(Judge).OfType<Finding>().Take(1));

    private static Finding? Judge(UdevRule rule)
    {
        string place = $"{rule.File}:{rule.Line}";
        if (rule.Text.Contains("hotplugger", StringComparison.OrdinalIgnoreCase) && rule.Text.Contains(".py"))
        {
            return new Finding(
                Level.Fault,
                "udev",
                $"{place} still runs the Python script; remove its rules, {Reload}"
            );
        }

        var commands = Command().Matches(rule.Text).Select(match => match.Groups["command"].Value);
        if (commands.FirstOrDefault(PassesDevices) is not { } command)
        {
            return null;
        }

        string program = command.Split(' ')[0];
        string remedy = $"if those are on Hotplugger's sockets, remove its rules, {Reload}";
        return new Finding(
            Level.Warning,
            "udev",
            $"{place} runs {program}, which also passes USB devices to VMs; {remedy}"
        );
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
