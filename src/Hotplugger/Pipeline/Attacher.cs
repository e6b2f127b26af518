using Hotplugger.Usb;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline;

/// <summary>Carries out the matcher's steps for one VM, so that a slow VM holds up no other.</summary>
internal sealed class Attacher(Guest guest, IVm vm, IUsbHost host, Func<Report, Task<Step>> exchange, TimeProvider time)
{
    public async Task RunAsync(CancellationToken stop)
    {
        using var alarm = new Alarm(time, guest.Bell.Ring);
        using var health = new HealthMonitor(vm, host, guest.Signs, time);
        Step? step = null;
        (Refusal? refusal, bool taken) = (null, false);
        while (step is not Step.Retire)
        {
            var faults = health.Examine(guest.Config.TakeBusy);
            var view = await vm.InspectAsync(guest.Config, stop);
            health.AddClosed(view, faults);
            step = await exchange(new Report(step, refusal, taken, view, faults));
            health.WatchOnly(step.Working);
            (refusal, taken) = (null, false);
            switch (step)
            {
                case Step.Attach attach:
                    refusal = await vm.CheckAsync(attach.Device, attach.Config, stop) ?? host.Take(attach.Device, attach.Options with { Qemu = vm.ProcessId });
                    taken = refusal is null;
                    if (taken) refusal = await vm.AttachAsync(attach.Device, attach.Config, attach.Wishes, stop);
                    if (refusal is null) health.Watch(attach.Device);
                    break;
                case Step.Detach detach:
                    refusal = await vm.DetachAsync(detach.Key, stop);
                    break;
                case Step.Rest when guest.Errands.Reader.TryRead(out var errand):
                    await errand(vm, view);
                    break;
                case Step.Rest rest:
                    alarm.Set(Clock.Earlier(Clock.Earlier(rest.Until, health.LookAgainAt), time.Now() + view.LookAgain));
                    await guest.Bell.WaitAsync(stop);
                    break;
            }
        }
    }
}
