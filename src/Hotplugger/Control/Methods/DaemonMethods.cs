using System.Text.Json;
using Hotplugger.Control.Checks;
using Hotplugger.Control.Switching;
using Hotplugger.Control.Varlink;
using Hotplugger.Pipeline;
using Hotplugger.Pipeline.Coordination;
using Hotplugger.Usb;
using Hotplugger.Vms;

namespace Hotplugger.Control.Methods;

/// <summary>What each method of <see cref="DaemonInterface"/> does.</summary>
internal sealed class DaemonMethods(
    Coordinator coordinator,
    ConfigSource source,
    MoveMethods moves,
    HotkeyReaders hotkey,
    SleepWatcher sleep,
    EventFeed events,
    Sysfs sysfs,
    Func<IEnumerable<string>> storageProblems
)
{
    /// <summary>A VM that is busy for longer is not waited for.</summary>
    private static readonly TimeSpan ExaminationLimit = TimeSpan.FromSeconds(2);

    public VarlinkService CreateService()
    {
        var service = new VarlinkService();
        service.Add(DaemonInterface.GetStatus, (_, call) => GetStatusAsync(call));
        service.Add(DaemonInterface.GetPort, (asked, _) => GetPortAsync(asked));
        service.Add(DaemonInterface.ListSockets, (_, _) => ListSocketsAsync());
        service.Add(DaemonInterface.Diagnose, (_, call) => DiagnoseAsync(call));
        service.Add(DaemonInterface.Follow, (_, call) => events.FollowAsync(call, source));
        service.Add(DaemonInterface.Attach, (asked, call) => moves.AttachAsync(asked, call.Caller));
        service.Add(DaemonInterface.Detach, (asked, call) => moves.DetachAsync(asked, call.Caller));
        service.Add(DaemonInterface.Reset, (asked, call) => moves.ResetAsync(asked, call.Caller));
        service.Add(DaemonInterface.Switch, (asked, call) => moves.SwitchAsync(asked, call.Caller));
        service.Add(DaemonInterface.Replug, (asked, call) => moves.ReplugAsync(asked, call.Caller));
        service.Add(DaemonInterface.Reload, ReloadAsync);
        service.Add(DaemonInterface.Qmp, QmpAsync);
        service.Add(DaemonInterface.PrepareForSleep, (_, _) => sleep.PrepareAsync());
        return service;
    }

    private static async Task<QmpOutcome> ExecuteAsync(IAskedVm vm, VmView view, QmpParameters asked)
    {
        var outcome = await vm.ExecuteAsync(asked.Command, asked.Arguments, default);

        // Why the VM is not running says more than that the command went unanswered.
        return outcome.Problem is null
            ? outcome
            : outcome with
            {
                Problem = view.Readiness.Answers ? outcome.Problem : view.Readiness.Why,
            };
    }

    private async Task<StatusReply> GetStatusAsync(VarlinkCall call)
    {
        var problems = source.ShownTo(call.Caller.Peer, source.Problems);
        var (view, faults) = await ExamineAsync(problems);
        return Reports.Status(view, source.Path, problems, hotkey.Problem, faults);
    }

    private async Task<PortReply> GetPortAsync(PortParameters asked)
    {
        var (view, _) = await ExamineAsync(problems: []);
        return Reports.Port(view, asked.Port);
    }

    /// <summary>A view that calls no device attached that is not, and what is wrong in it.</summary>
    private async Task<(LedgerView View, List<Finding> Faults)> ExamineAsync(IReadOnlyList<string> problems)
    {
        await coordinator.ExamineAsync();
        List<SeenVm> running = [.. (await coordinator.ViewAsync()).Vms.Where(vm => vm.Readiness.Answers)];
        using var limit = new CancellationTokenSource(ExaminationLimit);
        bool[] answers = await Task.WhenAll(running.Select(vm => vm.Requests.AskAsync(limit.Token)));
        List<string> unanswered = [.. running.Where((_, index) => !answers[index]).Select(vm => vm.Name)];
        var view = await coordinator.ViewAsync();
        return (
            view,
            [.. Faults.OfDaemon(problems, hotkey.Problem, storageProblems()), .. Faults.OfVms(view, unanswered)]
        );
    }

    private async Task<SocketsReply> ListSocketsAsync()
    {
        var view = await coordinator.ViewAsync();
        var devices = view.Devices.ToDictionary(
            device => device.Port,
            device => new PluggedDevice(device.Named, device.Status)
        );
        return new SocketTree(view.Topology, view.Matcher, devices).List();
    }

    private async Task<ReloadReply> ReloadAsync(ReloadParameters asked, VarlinkCall call)
    {
        var problems = await source.ReloadAsync(coordinator, asked.Force == true);
        return new ReloadReply(source.Path, source.ShownTo(call.Caller.Peer, problems));
    }

    private async Task<DiagnosisReply> DiagnoseAsync(VarlinkCall call)
    {
        var (view, findings) = await ExamineAsync(source.ShownTo(call.Caller.Peer, source.Problems));
        if (source.IsOutdated())
        {
            findings.Add(
                new(
                    Level.Fault,
                    "service",
                    "runs on an older config than the file's; apply it with 'systemctl reload hotpluggerd'"
                )
            );
        }

        List<NamedDevice> ours = [.. view.Devices.Where(device => device.HasOwner).Select(device => device.Named)];
        var checks = view.Vms.Select(seen =>
            seen.Requests.RequestAsync(
                [VmChecks.NoAnswer(seen.Name)],
                (vm, look) => VmChecks.RunAsync(vm, look, seen.Config, ours, default),
                call.HungUp
            )
        );
        foreach (var ofVm in await Task.WhenAll(checks))
        {
            findings.AddRange(ofVm);
        }

        findings.AddRange(
            view.Vms.SelectMany(vm => vm.Remarks, (vm, remark) => new Finding(Level.Warning, vm.Name, remark))
        );
        var attached = view.Devices.Where(device => device.Qemu is not null).Select(device => device.Named);
        findings.AddRange(HostChecks.Run(sysfs, attached));
        findings.AddRange(HotkeyChecks.Run(view, hotkey));
        return new DiagnosisReply(source.Path, [.. findings.Distinct()]);
    }

    private async Task<QmpPassedReply> QmpAsync(QmpParameters asked, VarlinkCall call)
    {
        if (asked.Arguments is { ValueKind: not JsonValueKind.Object })
        {
            throw VarlinkException.InvalidParameter("arguments");
        }

        var requests = Reports.VmNamed(await coordinator.ViewAsync(), asked.Vm).Requests;
        var unanswered = new QmpOutcome(default, "is busy; the command may not have been sent");
        var outcome = await requests.RequestAsync(unanswered, (vm, view) => ExecuteAsync(vm, view, asked), call.HungUp);
        if (outcome.Problem is { } problem)
        {
            throw VarlinkException.Failed($"{asked.Vm} {problem}");
        }

        // The id is that of the daemon's own connection.
        var members = PublicJson.Read<Dictionary<string, JsonElement>>(outcome.Reply);
        members.Remove("id");
        return new QmpPassedReply(PublicJson.ToElement(members));
    }
}
