using System.Text.Json;
using Hotplugger.Control.Switching;
using Hotplugger.Pipeline;
using Hotplugger.Pipeline.Records;
using Hotplugger.Usb;
using Hotplugger.Usb.Drivers;
using Hotplugger.Vms;

namespace Hotplugger.Control;

/// <summary>What each method of <see cref="DaemonInterface"/> does.</summary>
internal sealed class DaemonMethods(
    Coordinator coordinator,
    ConfigSource source,
    ManualMoves moves,
    Switcher switcher,
    HotkeyReaders hotkey,
    SleepWatcher sleep,
    EventFeed events,
    Sysfs sysfs
)
{
    /// <summary>A VM that is busy for longer is not waited for.</summary>
    private static readonly TimeSpan ExaminationLimit = TimeSpan.FromSeconds(2);

    public VarlinkService CreateService()
    {
        var service = new VarlinkService();
        service.Add(DaemonInterface.GetStatus, (_, call) => GetStatusAsync(call));
        service.Add(DaemonInterface.GetPort, (asked, _) =>
            AskAfterExaminingAsync(ledger => Reports.Port(ledger, asked.Port))
        );
        service.Add(DaemonInterface.ListSockets, (_, _) => ListSocketsAsync());
        service.Add(DaemonInterface.Diagnose, (_, call) => DiagnoseAsync(call));
        service.Add(DaemonInterface.Follow, (_, call) => events.FollowAsync(call, source));
        service.Add(DaemonInterface.Attach, (asked, _) =>
            moves.AttachAsync(PortsOf(asked.Port, asked.Ports), asked.Vm)
        );
        service.Add(DaemonInterface.Detach, (asked, _) => DetachAsync(asked));
        service.Add(DaemonInterface.Reset, (asked, _) => moves.ResetAsync(asked.Port));
        service.Add(DaemonInterface.Switch, (asked, _) => switcher.SwitchAsync(asked.Vm));
        service.Add(DaemonInterface.Replug, (asked, _) => moves.ReplugAsync(asked.Port));
        service.Add(DaemonInterface.Reload, (_, call) => ReloadAsync(call));
        service.Add(DaemonInterface.Qmp, QmpAsync);
        service.Add(DaemonInterface.PrepareForSleep, (_, _) => sleep.PrepareAsync());
        return service;
    }

    /// <summary>A caller gives one or the other.</summary>
    private static IReadOnlyList<string> PortsOf(string? port, IReadOnlyList<string>? ports)
    {
        if (ports is null)
        {
            return [port ?? throw VarlinkException.InvalidParameter("port")];
        }

        bool isValid = port is null && ports.Count > 0 && ports.All(one => one is not null);
        return isValid ? ports : throw VarlinkException.InvalidParameter("ports");
    }

    private static async Task<QmpOutcome> ExecuteAsync(IVm vm, VmView view, QmpParameters asked)
    {
        var outcome = await vm.ExecuteAsync(asked.Command, asked.Arguments, default);

        // Why the VM is not running says more than that the command went unanswered.
        return outcome.Problem is null ? outcome : outcome with { Problem = view.Reason ?? outcome.Problem };
    }

    private Task<StatusReply> GetStatusAsync(VarlinkCall call)
    {
        var problems = source.ShownTo(call.Caller.Peer, source.Problems);
        return AskAfterExaminingAsync(ledger => Reports.Status(ledger, source.Path, problems));
    }

    private async Task<T> AskAfterExaminingAsync<T>(Func<Ledger, T> question)
    {
        var holders = await coordinator.AskAsync(ledger =>
        {
            ledger.SignalAll(DeviceSign.Question);
            return ledger.Vms.Where(vm => vm.Entries.Count > 0).ToList();
        });
        using var limit = new CancellationTokenSource(ExaminationLimit);
        await Task.WhenAll(holders.Select(vm => vm.AwaitReportAsync(limit.Token)));
        return await coordinator.AskAsync(question);
    }

    private Task<SocketsReply> ListSocketsAsync() =>
        coordinator.AskAsync(ledger =>
        {
            var devices = ledger.Devices.ToDictionary(
                device => device.Port,
                device => new PluggedDevice(device.Named, device.Status)
            );
            return new SocketTree(ledger.Topology, ledger.Matcher, devices).List();
        });

    private Task<DevicesReply> DetachAsync(DetachParameters asked) =>
        asked switch
        {
            { Vm: null } => moves.DetachPortsAsync(PortsOf(asked.Port, asked.Ports)),
            { Port: null, Ports: null, Vm: { } vm } => moves.DetachVmAsync(vm),
            _ => throw VarlinkException.InvalidParameter("port"),
        };

    private async Task<ReloadReply> ReloadAsync(VarlinkCall call)
    {
        var problems = await source.ReloadAsync(coordinator);
        return new ReloadReply(source.Path, source.ShownTo(call.Caller.Peer, problems));
    }

    private async Task<DiagnosisReply> DiagnoseAsync(VarlinkCall call)
    {
        var findings = new List<Finding>();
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

        var vms = await coordinator.AskAsync(ledger => ledger.Config.Vms.Select(ledger.VmOf).ToList());
        var ours = await coordinator.AskAsync(ledger =>
            ledger.Devices.Where(device => device.Owners.Count > 0).Select(device => device.Named).ToList()
        );
        var config = await coordinator.AskAsync(ledger => ledger.Config);
        var checks = vms.Select(record =>
            record.RequestAsync(
                [VmChecks.NoAnswer(record.Name)],
                (vm, view) => VmChecks.RunAsync(vm, view, record.Config, config.SlotsOf(record.Config), ours, default),
                call.HungUp
            )
        );
        foreach (var ofVm in await Task.WhenAll(checks))
        {
            findings.AddRange(ofVm);
        }

        findings.AddRange(await coordinator.AskAsync(Reports.Blocked));
        findings.AddRange(HostChecks.Run(sysfs, ours));
        findings.AddRange(await coordinator.AskAsync(ledger => HotkeyChecks.Run(ledger, hotkey)));
        return new DiagnosisReply(source.Path, findings);
    }

    private async Task<QmpPassedReply> QmpAsync(QmpParameters asked, VarlinkCall call)
    {
        if (asked.Arguments is { ValueKind: not JsonValueKind.Object })
        {
            throw VarlinkException.InvalidParameter("arguments");
        }

        var record = await coordinator.AskAsync(ledger => Reports.VmNamed(ledger, asked.Vm));
        var unanswered = new QmpOutcome(default, "is busy; the command may not have been sent");
        var outcome = await record.RequestAsync(unanswered, (vm, view) => ExecuteAsync(vm, view, asked), call.HungUp);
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
