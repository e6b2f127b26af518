using Hotplugger.Config;
using Hotplugger.Control.Methods;
using Hotplugger.Pipeline.Coordination;
using Hotplugger.Pipeline.Ports;

namespace Hotplugger.Control.Checks;

/// <summary>The one answer to "is all well?". <c>status --check</c> gives just this, and <c>doctor</c> adds to it.</summary>
internal static class Faults
{
    public const string Storage = "storage";

    /// <param name="unanswered">The VMs that were asked just now, and have not answered in time.</param>
    public static IEnumerable<Finding> OfVms(LedgerView view, IReadOnlyList<string> unanswered)
    {
        var devices = view.Devices.ToLookup(device => device.Status.Vm);
        return view
            .Vms.SelectMany(vm => Of(vm, devices[vm.Name], unanswered.Contains(vm.Name)))
            .Concat(view.Missing.Select(missing => Fault(missing.Vm, Reports.Describe(missing).Phrase())));
    }

    /// <param name="problems">Of the config, at the last reload.</param>
    /// <param name="storage">Why a file of the daemon's is not as it should be.</param>
    public static IEnumerable<Finding> OfDaemon(
        IReadOnlyList<string> problems,
        string? hotkey,
        IEnumerable<string> storage
    )
    {
        var ofConfig = problems
            .Take(1)
            .Select(problem => Fault("config", $"was rejected, so an older one is in force: {problem}"));
        List<Finding> ofHotkey = hotkey is null ? [] : [Fault("hotkey", hotkey)];
        return [.. ofConfig, .. ofHotkey, .. storage.Select(problem => Fault(Storage, problem))];
    }

    private static IEnumerable<Finding> Of(SeenVm vm, IEnumerable<SeenDevice> devices, bool isUnanswered)
    {
        // Its attacher may just be busy with one of them.
        bool isAtWork = devices.Any(device =>
            device.Status.State is ReportedState.Attaching or ReportedState.Detaching
        );
        if (vm.Readiness.IsFault)
        {
            yield return Fault(vm.Name, $"{vm.Readiness.Why}");
        }
        else if (vm.IsOverdue)
        {
            yield return Fault(vm.Name, $"must run, but {vm.Readiness.Why}; start it");
        }
        else if (isUnanswered && !isAtWork && vm.Readiness.Answers)
        {
            yield return VmChecks.NoAnswer(vm.Name);
        }

        foreach (
            var device in devices.Where(device => vm.Readiness.Answers && device.Status.State != ReportedState.Attached)
        )
        {
            yield return Fault(
                vm.Name,
                $"does not have {device.Named}, which is {device.Status.State.Word()}: {device.Status.Reason}"
            );
        }
    }

    private static Finding Fault(string subject, string message) => new(Level.Fault, subject, message);
}
