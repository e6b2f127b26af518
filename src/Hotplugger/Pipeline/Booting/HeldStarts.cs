using Hotplugger.Linux;

namespace Hotplugger.Pipeline.Booting;

/// <summary>When VMs' processes have started, and which of them we have paused. Times count from the host's boot.</summary>
internal interface IStarts
{
    TimeSpan Now { get; }

    TimeSpan? StartOf(int pid);

    /// <summary>See <see cref="ProcessTimes.IdleAgeOf"/>.</summary>
    TimeSpan? IdleAgeOf(int pid);

    /// <summary>False if no note of the pause can be left.</summary>
    bool Add(int pid);

    bool Has(int pid);

    /// <summary>Also when the process has ended.</summary>
    void Remove(int pid);
}

/// <summary>One empty file for each VM that we have paused, so that the next daemon resumes it if this one dies.</summary>
internal sealed class HeldStarts(string folder) : IStarts
{
    public TimeSpan Now => ProcessTimes.Now;

    public TimeSpan? StartOf(int pid) => ProcessTimes.StartOf(pid);

    public TimeSpan? IdleAgeOf(int pid) => ProcessTimes.IdleAgeOf(pid);

    public bool Add(int pid)
    {
        try
        {
            File.WriteAllText(PathOf(pid), "");
            return true;
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException)
        {
            return false;
        }
    }

    public bool Has(int pid) => File.Exists(PathOf(pid));

    public void Remove(int pid)
    {
        foreach (string name in Files.Names(folder))
        {
            if (name.StartsWith($"paused-{pid}-", StringComparison.Ordinal))
            {
                File.Delete($"{folder}/{name}");
            }
        }
    }

    // With the time of its start, as another process may get the same id.
    private string PathOf(int pid) => $"{folder}/paused-{pid}-{ProcessTimes.StartOf(pid)?.Ticks}";
}
