using Hotplugger.Pipeline.Moving;
using Hotplugger.Pipeline.Ports;
using Hotplugger.Usb;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline.Deciding;

/// <summary>Takes an attacher's report apart: into what is known of the VM, and an event for each port that it concerns.</summary>
internal static class VmReports
{
    private static readonly TimeSpan LongestRestart = TimeSpan.FromSeconds(30);

    public static void Record(Round round, Report report)
    {
        var before = round.Scene[report.Vm];
        var vm = After(before, report, round.Now);
        if (vm != before)
        {
            round.Scene = round.Scene with { Vms = round.Scene.Vms.SetItem(vm.Id, vm) };
        }

        if (vm.Readiness != before.Readiness)
        {
            var change = vm.IsUp ? Cause.Started(vm.Name) : Cause.Stopped(vm.Name);
            round.Cause = before.Readiness is Readiness.Unknown ? Cause.Config : change;
            Announce(round, before, vm);
        }

        bool mayBeAnother = vm.Readiness != before.Readiness || vm.ProcessId != before.ProcessId;
        bool hasMadeRoom = report is { Step: Step.Detach, Refusal: null };
        if (mayBeAnother || hasMadeRoom)
        {
            var refused = round.Ledger.Restless.Where(port =>
                port.Device is { Refusal: not null } device && device.Target == vm.Id
            );
            round.Send(
                refused.Where(port => mayBeAnother || port.Device?.Refusal?.Kind == RefusalKind.NoRoom),
                new PortEvent.MayFit()
            );
        }

        TellPorts(round, report, vm, before.ProcessId);
        SwitchKeeper.Hear(round, vm, report);
    }

    private static KnownVm After(KnownVm vm, Report report, TimeSpan now) =>
        vm with
        {
            Readiness = report.View.Readiness,
            BrieflyPausedUntil =
                report.View.Readiness is Readiness.Paused
                    ? vm.BrieflyPausedUntil ?? now + SwitchRules.LongestPause
                    : null,
            BrieflyOffUntil =
                vm.Config.MustRun && !report.View.Readiness.IsUp ? vm.BrieflyOffUntil ?? now + LongestRestart : null,
            ProcessId = report.ProcessId,
            HidesPauses = report.View.HidesPauses,
            Remarks = report.Remarks.SequenceEqual(vm.Remarks) ? vm.Remarks : report.Remarks,
        };

    private static void TellPorts(Round round, Report report, KnownVm vm, int? asked)
    {
        var listed = (vm.Readiness is Readiness.Silent ? [] : report.View.Devices).ToLookup(device => device.Key.Port);
        var attach = (report.Step as Step.Attach)?.Job;
        foreach (var port in round.Ledger.In(vm.Id).Select(port => port.Port).Union(listed.Select(group => group.Key)))
        {
            var reported = new PortEvent.Reported(vm, [.. listed[port]], report.Faults)
            {
                Attach = attach?.Port == port ? attach : null,
                Detached = (report.Step as Step.Detach)?.Devices ?? [],
                Refusal = report.Refusal,
                Asked = asked,
            };

            // Of most ports it says what is known already.
            var known = round.Ledger.At(port);
            if (known is null || !ReferenceEquals(GuestRecord.After(known, reported, round.Now), known))
            {
                round.Send(port, reported);
            }
        }
    }

    private static void Announce(Round round, KnownVm before, KnownVm vm)
    {
        if (Phrase(vm.Readiness) == Phrase(before.Readiness) && vm.Readiness.State == before.Readiness.State)
        {
            return;
        }

        var kind = vm.Readiness switch
        {
            { IsFault: true } => NoticeKind.VmUnreachable,
            { Answers: true } => NoticeKind.VmRunning,
            _ => NoticeKind.VmOff,
        };
        round.Tell(new Notice(kind, $"{vm.Name} {Phrase(vm.Readiness)}", vm.Name));
    }

    /// <summary>A pause is no event: those who follow the daemon take each "vm-running" for a start.</summary>
    private static string? Phrase(Readiness readiness) =>
        readiness is Readiness.Ready or Readiness.Paused { IsFault: false } ? "is running" : readiness.Why;
}
