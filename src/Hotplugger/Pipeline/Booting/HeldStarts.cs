using Hotplugger.Linux;

namespace Hotplugger.Pipeline.Booting;

/// <summary>One empty file for each VM that we have paused, so that the next daemon resumes it if this one dies.</summary>
internal sealed class HeldStarts(string folder)
{
    /// <summary>False if the file cannot be written.</summary>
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

    /// <summary>Also when the process has ended.</summary>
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
