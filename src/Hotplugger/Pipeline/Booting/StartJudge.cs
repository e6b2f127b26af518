using Hotplugger.Vms;

namespace Hotplugger.Pipeline.Booting;

/// <summary>What is known of a VM when it is first seen running.</summary>
/// <param name="WasWatched">Its process is younger than our watch on it.</param>
/// <param name="RunTime">How long its guest can have run, if that can be told.</param>
internal sealed record StartFacts(VmStart Start, bool WasWatched, TimeSpan? RunTime);

/// <param name="Doubt">Why it is left alone, if that may not be what its user expects.</param>
internal sealed record StartVerdict(bool MayRestart, string? Doubt = null);

/// <summary>Says whether a VM may be sent back to the start of its firmware. It touches nothing.</summary>
internal static class StartJudge
{
    /// <summary>Later, its system may have begun to write to its disks.</summary>
    public static readonly TimeSpan LongestRunTime = TimeSpan.FromSeconds(3);

    public static StartVerdict Judge(StartFacts facts)
    {
        // The first has no firmware ahead of it, and the second gets its devices before it is resumed.
        if (facts.Start is VmStart.Restored or VmStart.Paused)
        {
            return new StartVerdict(MayRestart: false);
        }

        string? doubt = FindDoubt(facts);
        return new StartVerdict(MayRestart: doubt is null, doubt);
    }

    private static string? FindDoubt(StartFacts facts)
    {
        if (!facts.WasWatched)
        {
            return "it was running before the daemon began to watch it";
        }

        if (facts.Start == VmStart.Unknown || facts.RunTime is not { } runTime)
        {
            return "it cannot be told whether this is a cold start";
        }

        return facts.Start switch
        {
            VmStart.ColdButEndsAtReset => "it is set to end at a reset",
            VmStart.ColdButConfidential => "it is a confidential VM, which a reset would end",
            VmStart.ColdButBootsOnce => "a reset would drop its '-boot once=' order",
            _ => runTime > LongestRunTime ? $"it may have run for {runTime.TotalSeconds:F1} s already" : null,
        };
    }
}
