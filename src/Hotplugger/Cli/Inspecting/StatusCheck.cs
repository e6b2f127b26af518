using Hotplugger.Config;
using Hotplugger.Control;
using Hotplugger.Pipeline.Ports;
using Hotplugger.Usb;
using Hotplugger.Vms;

namespace Hotplugger.Cli.Inspecting;

/// <summary><c>status --check</c>, for a monitor or a timer.</summary>
internal static class StatusCheck
{
    private static readonly TimeSpan Patience = TimeSpan.FromSeconds(5);

    public static async Task<int> RunAsync(Context context, bool json)
    {
        var status = await AwaitRestAsync(context.Daemon);
        var faults = FaultsIn(status);
        if (json)
        {
            context.Terminal.Print(new StatusCheckOutput(faults), VerbJson.Default.StatusCheckOutput);
        }
        else
        {
            // Never wrapped, as a monitor counts lines.
            List<string> lines = faults.Count > 0 ? faults : [Summary(status)];
            lines.ForEach(line => context.Terminal.Out.WriteLine(PlainText.Of(line)));
        }

        return faults.Count > 0 ? ExitStatus.Failed : ExitStatus.Done;
    }

    public static List<string> FaultsIn(StatusReply status)
    {
        var faults = new List<string>();
        if (status.Problems is [var first, ..])
        {
            faults.Add($"the config was rejected, so an older one is in force: {first}");
        }

        faults.AddRange(status.Vms.Where(vm => vm.Fault).Select(vm => $"{vm.Name} {vm.Reason}"));
        var running = status.Vms.Where(vm => vm.State == VmState.Running).Select(vm => vm.Name).ToHashSet();
        foreach (var (device, state, vm, reason, _, _) in status.Devices)
        {
            if (vm is not null && running.Contains(vm) && state != ReportedState.Attached)
            {
                faults.Add($"{vm} does not have {device.Name} on {device.Port}, which is {state.Word()}: {reason}");
            }
        }

        faults.AddRange((status.Missing ?? []).Select(missing => $"{missing}"));
        if (status.Switch?.HotkeyProblem is { } problem)
        {
            faults.Add(problem);
        }

        return faults;
    }

    private static string Summary(StatusReply status)
    {
        int running = status.Vms.Count(vm => vm.State == VmState.Running);
        int attached = status.Devices.Count(device => device.State == ReportedState.Attached);
        return $"OK. VMs running: {running} of {status.Vms.Count}; devices attached: {attached}";
    }

    /// <summary>A device that is on its way just now should wake nobody up.</summary>
    private static Task<StatusReply> AwaitRestAsync(DaemonClient daemon) =>
        Polling.UntilAsync(
            () => daemon.CallAsync(DaemonInterface.GetStatus, new NoParameters()),
            isFinal: status => Polling.AreAtRest(status.Devices),
            Patience
        );
}
