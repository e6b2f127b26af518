using Hotplugger.Pipeline.Booting;
using Hotplugger.Vms;
using Hotplugger.Vms.Qmp;

namespace Hotplugger.Tests.Pipeline.Booting;

public sealed class StartJudgeTests
{
    [Theory]
    [InlineData("-m 16", false, true, null)]
    [InlineData("-S", true, false, null)]
    [InlineData("-S", false, false, "cannot be told")]
    [InlineData("-incoming defer", false, false, null)]
    [InlineData("--loadvm monday", false, false, null)]
    [InlineData("-S -loadstate /dev/pve/state", false, false, null)]
    [InlineData("-no-reboot", false, false, "end at a reset")]
    [InlineData("-action panic=none,reboot=shutdown", false, false, "end at a reset")]
    [InlineData("-boot order=c,once=d", false, false, "once=")]
    [InlineData("-M q35,boot.once=d", false, false, "once=")]
    [InlineData("-boot order=dc -name once=d", false, true, null)]
    [InlineData("-machine q35,confidential-guest-support=sev0", false, false, "confidential")]
    [InlineData("--machine memory-encryption=sev0", false, false, "confidential")]
    public void Only_a_plain_cold_start_is_restarted(string arguments, bool hasNeverRun, bool mayRestart, string? doubt)
    {
        var start = new QemuCommandLine(arguments.Split(' ')).ToStart(hasNeverRun);

        var verdict = StartJudge.Judge(new StartFacts(start, WasWatched: true, TimeSpan.Zero));

        Assert.Equal(mayRestart, verdict.MayRestart);
        Assert.Matches(doubt ?? "^$", verdict.Doubt ?? "");
    }

    [Theory]
    [InlineData(false, 0.0, "before the daemon")]
    [InlineData(true, 3.5, "3.5 s already")]
    [InlineData(true, null, "cannot be told")]
    public void A_guest_that_may_be_past_its_firmware_is_left_alone(bool wasWatched, double? seconds, string doubt)
    {
        TimeSpan? runTime = seconds is { } known ? TimeSpan.FromSeconds(known) : null;

        var verdict = StartJudge.Judge(new StartFacts(VmStart.Cold, wasWatched, runTime));

        Assert.False(verdict.MayRestart);
        Assert.Contains(doubt, verdict.Doubt);
    }
}
