using Hotplugger.Pipeline.Booting;
using Hotplugger.Pipeline.Health;
using Hotplugger.Pipeline.HostWork;
using Hotplugger.Pipeline.Intake;
using Hotplugger.Pipeline.Planning;
using Hotplugger.Pipeline.Records;
using Hotplugger.Usb;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline.Attaching;

/// <summary>Carries out the coordinator's steps for one VM, so that a slow VM holds up no other.</summary>
internal sealed class Attacher(
    TrackedVm record,
    IVm vm,
    HealthMonitor health,
    ColdPlug coldPlug,
    HostWorker worker,
    Scanner scanner,
    Surroundings world
)
{
    private Upkeep _upkeep = new();
    private int _answers;

    /// <summary>Set while the switch depends on a VM that sends no event when it is paused.</summary>
    private TimeSpan? _nextPoll;

    /// <param name="exchange">Takes a report to the coordinator, and brings back the next step.</param>
    public async Task RunAsync(Func<Report, Task<Step>> exchange, CancellationToken stop)
    {
        try
        {
            await FollowStepsAsync(exchange, stop);
        }
        finally
        {
            await coldPlug.ResumeAsync(isLate: true, CancellationToken.None);
        }
    }

    private async Task FollowStepsAsync(Func<Report, Task<Step>> exchange, CancellationToken stop)
    {
        using var alarm = new Alarm(world.Time, record.Wake.Send);
        Step? step = null;
        Refusal? refusal = null;
        while (step is not Step.Retire)
        {
            var faults = await health.ExamineAsync(step?.TakenWhenBusy ?? []);
            var view = await LookAsync(stop);
            health.AddClosed(view, faults);

            step = await exchange(new Report(step, refusal, view, faults, vm.ProcessId, _answers, _upkeep.Remarks));
            PlanPoll(step, view);
            health.WatchOnly(step.Working);
            await coldPlug.BeforeAsync(step, view, stop);
            refusal = null;
            switch (step)
            {
                case Step.Attach attach:
                    refusal = await AttachAsync(attach, stop);
                    break;
                case Step.Detach detach:
                    refusal = await vm.DetachAsync(detach.Devices, stop);
                    break;
                case Step.Wake:
                    refusal = await vm.WakeAsync(stop);
                    break;
                // An answer waits for the verdict on a device, so that the status calls none attached that is not.
                case Step.Rest when !health.HasSuspicion && record.Requests.TakeNext() is { } request:
                    await request(vm, view);
                    break;
                case Step.Rest rest:
                    TimeSpan?[] moments =
                    [
                        rest.Until,
                        health.LookAgainAt,
                        world.Time.Now() + view.LookAgain,
                        coldPlug.LookAgainAt,
                        _nextPoll,
                    ];
                    alarm.Set(moments.Min());
                    await record.Wake.WaitAsync(stop);
                    break;
            }
        }
    }

    private void PlanPoll(Step step, VmView view) =>
        _nextPoll = step.WatchesReadiness && view.HidesPauses ? _nextPoll ?? world.Time.Now() + Backoff.Poll : null;

    private async Task<VmView> LookAsync(CancellationToken stop)
    {
        int questions = record.Questions;
        if (questions != _answers || _nextPoll <= world.Time.Now())
        {
            vm.DoubtReadiness();
            _answers = questions;
            _nextPoll = null;
        }

        coldPlug.BeforeLook();
        var view = await vm.InspectAsync(record.Config, stop);
        var upkeep = await vm.TendAsync(stop);
        foreach (string warning in upkeep.Warnings.Except(_upkeep.Warnings))
        {
            world.Notify(new(NoticeKind.Warning, $"{record.Name} {warning}", record.Name));
        }

        _upkeep = upkeep;
        return upkeep.IsDone ? view : view with { LookAgain = view.LookAgain ?? Backoff.Poll };
    }

    private async Task<Refusal?> AttachAsync(Step.Attach step, CancellationToken stop)
    {
        var device = step.Device;
        var refusal = OddDevices.Check(device) ?? await TakeAsync(device, step, stop);
        if (refusal?.Kind == RefusalKind.NeedsAddress)
        {
            device = device with { GoesByAddress = true };
            refusal = await TakeAsync(device, step, stop);
        }
        refusal ??= await HandOverAsync(device, step, stop);

        if (refusal is null)
        {
            health.Attached(device);
        }
        else if (refusal.Kind is RefusalKind.Failed or RefusalKind.Later && refusal != Refusal.StuckInKernel)
        {
            // A device that is pulled during an attach makes it fail, which is not worth a warning.
            await scanner.LookAsync(step.Device.Port, LookReasons.None).WaitAsync(stop);
        }

        return refusal;
    }

    private async Task<Refusal?> HandOverAsync(UsbDevice device, Step.Attach step, CancellationToken stop)
    {
        var refusal = await vm.AttachAsync(device, step.Config, step.Wishes, stop);
        bool hasLeft = refusal?.Kind == RefusalKind.Failed && world.Host.IsBeingUnplugged(device.Key);
        return hasLeft ? Refusal.BeingUnplugged : refusal;
    }

    /// <summary>The host keeps a device for which the VM has no place.</summary>
    private async Task<Refusal?> TakeAsync(UsbDevice device, Step.Attach step, CancellationToken stop) =>
        await vm.CheckAsync(device, step.Config, stop)
        ?? await coldPlug.DuringAsync(worker.TakeAsync(device, step.Options with { Qemu = vm.ProcessId }), stop);
}
