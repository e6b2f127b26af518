using Hotplugger.Control;
using Hotplugger.Control.Checks;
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
        List<string> faults = [.. status.Findings.Select(finding => $"{finding.Subject}: {finding.Message}")];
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

    private static string Summary(StatusReply status)
    {
        int running = status.Vms.Count(vm => vm.State == VmState.Running);
        int attached = status.Devices.Count(device => device.State == ReportedState.Attached);
        return $"OK. VMs running: {running} of {status.Vms.Count}; devices attached: {attached}";
    }

    /// <summary>A device that is on its way just now, or a VM that is slow for a moment, should wake nobody up.</summary>
    public static Task<StatusReply> AwaitRestAsync(DaemonClient daemon) =>
        Polling.UntilAsync(
            () => daemon.CallAsync(DaemonInterface.GetStatus, new NoParameters()),
            isFinal: status =>
                Polling.AreAtRest(status.Devices)
                && !status.Findings.Any(finding => finding == VmChecks.NoAnswer(finding.Subject)),
            Patience
        );
}
