using System.Text.RegularExpressions;

namespace Hotplugger.Lab;

/// <summary>Reads figures from the text of a process's /proc/PID/status.</summary>
internal static class Footprint
{
    public static double Megabytes(string status, string field = "VmRSS") => Sum(status, field) * 1024 / 1e6;

    /// <summary>Given the status of every thread, how often any of them has gone back to sleep.</summary>
    public static long Sleeps(string statuses) => Sum(statuses, "voluntary_ctxt_switches");

    private static long Sum(string text, string field) => Regex.Matches(text, $@"^{field}:\s+(\d+)", RegexOptions.Multiline).Sum(match => long.Parse(match.Groups[1].Value));
}
