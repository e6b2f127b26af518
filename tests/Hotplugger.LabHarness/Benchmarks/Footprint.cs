using System.Text.RegularExpressions;

namespace Hotplugger.LabHarness;

/// <summary>Reads figures from the text of a process's /proc/PID/status.</summary>
internal static class Footprint
{
    public static double Megabytes(string status, string field = "VmRSS") =>
        Values(status, field).Single() * 1024 / 1e6;

    /// <summary>Given the status of every thread at two times, how often one woke in between. A thread wakes to end, too.</summary>
    public static long WakeUps(string earlier, string later)
    {
        var (before, after) = (Sleeps(earlier), Sleeps(later));
        return after.Sum(thread => thread.Value - before.GetValueOrDefault(thread.Key))
            + before.Keys.Except(after.Keys).Count();
    }

    private static Dictionary<long, long> Sleeps(string statuses) =>
        Values(statuses, "Pid").Zip(Values(statuses, "voluntary_ctxt_switches")).ToDictionary();

    private static IEnumerable<long> Values(string text, string field) =>
        Regex
            .Matches(text, $@"^{field}:\s+(\d+)", RegexOptions.Multiline)
            .Select(match => long.Parse(match.Groups[1].Value));
}
