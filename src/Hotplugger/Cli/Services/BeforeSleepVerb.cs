using System.CommandLine;
using Hotplugger.Control;
using Hotplugger.Linux;

namespace Hotplugger.Cli.Services;

/// <summary>What hotplugger-sleep.service runs. It never fails, as nothing may keep the host awake.</summary>
internal static class BeforeSleepVerb
{
    /// <summary>
    /// Counted from the start of the process, as the unit's three seconds are. If those ran out, systemd would remove the
    /// unit's folder, and the daemon would put the devices back just before the sleep.
    /// </summary>
    private static readonly TimeSpan Limit = TimeSpan.FromSeconds(2.6);

    public static Command Create(Context context)
    {
        var command = new Command("before-sleep", "Have the daemon ready the VMs' devices for a sleep")
        {
            Hidden = true,
        };
        command.SetAction((_, _) => RunAsync(context));
        return command;
    }

    private static async Task<int> RunAsync(Context context)
    {
        try
        {
            var call = Task.Run(() => context.Daemon.TryCallAsync(DaemonInterface.PrepareForSleep));
            var reply = await call.WaitAsync(TimeLeft());
            foreach (var status in reply?.Devices ?? [])
            {
                context.Terminal.Remark(
                    $"{status.Device.Name} on {status.Device.Port} did not leave {status.Vm} in time; it is mended after the wake."
                );
            }
        }
        catch (TimeoutException)
        {
            context.Terminal.Remark("The daemon did not finish in time; devices are mended after the wake.");
        }
        return ExitStatus.Done;
    }

    private static TimeSpan TimeLeft()
    {
        var now = ProcessTimes.Now;
        var start = ProcessTimes.StartOf(Environment.ProcessId) ?? now;
        var left = start + Limit - now;
        return left > TimeSpan.Zero ? left : TimeSpan.Zero;
    }
}
