using Hotplugger.Pipeline.Booting;
using Hotplugger.Pipeline.Deciding;
using Hotplugger.Pipeline.Health;
using Hotplugger.Pipeline.HostWork;
using Hotplugger.Pipeline.Intake;
using Hotplugger.Pipeline.Ports;
using Hotplugger.Usb;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline.Attaching;

/// <summary>Carries out the coordinator's steps for one VM, so that a slow VM holds up no other.</summary>
internal sealed class Attacher(
    VmMailbox mailbox,
    IVm vm,
    HealthMonitor health,
    ColdPlug coldPlug,
    HostWorker worker,
    Scanner scanner,
    GuestPortMemory guestPorts,
    Surroundings world
)
{
    private Upkeep _upkeep = new();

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
        using var alarm = new Alarm(world.Time, mailbox.Wake.Send);
        Step? step = null;
        Refusal? refusal = null;
        while (step is not Step.Retire)
        {
            var faults = await health.ExamineAsync(step?.TakenWhenBusy ?? []);
            var view = await LookAsync(stop);
            health.AddClosed(view, faults);

            step = await exchange(
                new Report(mailbox.Config.Endpoint, step, refusal, view, faults, vm.ProcessId, _upkeep.Remarks)
            );
            PlanPoll(step, view);
            health.WatchOnly(step.Working);
            await coldPlug.BeforeAsync(step, view, stop);
            refusal = null;
            switch (step)
            {
                case Step.Attach attach:
                    refusal = await AttachAsync(attach.Job, stop);
                    break;
                case Step.Detach detach:
                    refusal = await vm.DetachAsync(detach.Devices, stop);
                    break;
                case Step.Ask:
                    vm.DoubtReadiness();
                    break;
                case Step.WakeGuest:
                    refusal = await vm.WakeAsync(stop);
                    break;
                // An answer waits for the verdict on a device, so that the status calls none attached that is not.
                case Step.Rest when !health.HasSuspicion && mailbox.Requests.TakeNext() is { } request:
                    await request(vm, view);
                    break;
                case Step.Rest:
                    TimeSpan?[] moments =
                    [
                        health.LookAgainAt,
                        world.Time.Now() + view.LookAgain,
                        coldPlug.LookAgainAt,
                        _nextPoll,
                    ];
                    alarm.Set(moments.Min());
                    await mailbox.Wake.WaitAsync(stop);
                    break;
            }
        }
    }

    private void PlanPoll(Step step, VmView view) =>
        _nextPoll = step.WatchesReadiness && view.HidesPauses ? _nextPoll ?? world.Time.Now() + Backoff.Poll : null;

    private async Task<VmView> LookAsync(CancellationToken stop)
    {
        if (_nextPoll <= world.Time.Now())
        {
            vm.DoubtReadiness();
            _nextPoll = null;
        }

        coldPlug.BeforeLook();
        var view = await vm.InspectAsync(mailbox.Config, stop);
        var upkeep = await vm.TendAsync(stop);
        foreach (string warning in upkeep.Warnings.Except(_upkeep.Warnings))
        {
            world.Notify(new(NoticeKind.Warning, $"{mailbox.Config.Name} {warning}", mailbox.Config.Name));
        }

        _upkeep = upkeep;
        return upkeep.IsDone ? view : view with { LookAgain = view.LookAgain ?? Backoff.Poll };
    }

    private async Task<Refusal?> AttachAsync(Job.Attach job, CancellationToken stop)
    {
        var device = job.Device;
        var refusal = OddDevices.Check(device) ?? await TakeAsync(device, job, stop);
        if (refusal?.Kind == RefusalKind.NeedsAddress)
        {
            device = device with { GoesByAddress = true };
            refusal = await TakeAsync(device, job, stop);
        }
        refusal ??= await HandOverAsync(device, job, stop);

        if (refusal is null)
        {
            health.Attached(device);
        }
        else if (refusal.Kind is RefusalKind.Failed or RefusalKind.Later && refusal != Refusal.StuckInKernel)
        {
            // A device that is pulled during an attach makes it fail, which is not worth a warning.
            await scanner.LookAsync(job.Device.Port, LookReasons.None).WaitAsync(stop);
        }

        return refusal;
    }

    private async Task<Refusal?> HandOverAsync(UsbDevice device, Job.Attach job, CancellationToken stop)
    {
        var refusal = await vm.AttachAsync(device, job.Vm, guestPorts.WishesOf(job.Socket, job.Vm, job.Position), stop);
        bool hasLeft = refusal?.Kind == RefusalKind.Failed && world.Host.IsBeingUnplugged(device.Key);
        return hasLeft ? Refusal.BeingUnplugged : refusal;
    }

    /// <summary>The host keeps a device for which the VM has no place.</summary>
    private async Task<Refusal?> TakeAsync(UsbDevice device, Job.Attach job, CancellationToken stop) =>
        await vm.CheckAsync(device, job.Vm, stop)
        ?? await coldPlug.DuringAsync(worker.TakeAsync(job, device, vm.ProcessId), stop);
}
