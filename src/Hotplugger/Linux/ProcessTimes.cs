using System.Globalization;

namespace Hotplugger.Linux;

/// <summary>When processes and their threads started, counted from the host's boot.</summary>
internal static class ProcessTimes
{
    private const double TicksPerSecond = 100;

    public static TimeSpan Now => TimeSpan.FromSeconds(NumbersIn("/proc/uptime").FirstOrDefault());

    /// <summary>Null if it has ended.</summary>
    public static TimeSpan? StartOf(int pid) => StartIn($"/proc/{pid}/stat");

    /// <summary>
    /// How long the program has lived, less what its main thread has spent at work or waiting for a core.
    /// Null if it has ended.
    /// </summary>
    public static TimeSpan? IdleAgeOf(int pid)
    {
        // A manager may fork long before it runs the program. The second thread is the program's own.
        var others = Files.Names($"/proc/{pid}/task").Where(thread => thread != pid.ToString());
        var start = others.Min(thread => StartIn($"/proc/{pid}/task/{thread}/stat")) ?? StartOf(pid);

        double busyNanoseconds = NumbersIn($"/proc/{pid}/schedstat").Take(2).Sum();
        return Now - start - TimeSpan.FromMicroseconds(busyNanoseconds / 1000);
    }

    public static TimeSpan? StartOfThread(int pid, int thread) => StartIn($"/proc/{pid}/task/{thread}/stat");

    /// <summary>How long each of its threads has had a core.</summary>
    public static Dictionary<int, TimeSpan> WorkOfThreads(int pid)
    {
        var work = new Dictionary<int, TimeSpan>();
        foreach (string thread in Files.Names($"/proc/{pid}/task"))
        {
            double nanoseconds = NumbersIn($"/proc/{pid}/task/{thread}/schedstat").FirstOrDefault();
            work[int.Parse(thread)] = TimeSpan.FromMicroseconds(nanoseconds / 1000);
        }

        return work;
    }

    private static TimeSpan? StartIn(string statFile)
    {
        // The fields are counted from the end of the name, which is in brackets and may hold anything.
        const int StartField = 19;
        string stat = Files.ReadText(statFile) ?? "";
        string[] fields = stat[(stat.LastIndexOf(')') + 1)..].Split(' ', StringSplitOptions.RemoveEmptyEntries);
        bool isKnown = long.TryParse(fields.ElementAtOrDefault(StartField), out long ticks);
        return isKnown ? TimeSpan.FromSeconds(ticks / TicksPerSecond) : null;
    }

    private static IEnumerable<double> NumbersIn(string file)
    {
        string[] words = Files.ReadRows(file).FirstOrDefault() ?? [];
        return words.Select(word => double.Parse(word, CultureInfo.InvariantCulture));
    }
}
