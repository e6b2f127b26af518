using Hotplugger.Usb;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline;

/// <summary>Carries out the matcher's steps for one VM, so that a slow VM holds up no other.</summary>
internal sealed class Attacher(Guest guest, IVm vm, IUsbHost host, Func<Report, Task<Step>> exchange, TimeProvider time)
{
    public async Task RunAsync(CancellationToken stop)
    {
        using var alarm = new Alarm(time, guest.Bell.Ring);
        Step? step = null;
        (Refusal? refusal, bool taken) = (null, false);
        while (step is not Step.Retire)
        {
            var view = await vm.InspectAsync(guest.Config, stop);
            step = await exchange(new Report(step, refusal, taken, view));
            (refusal, taken) = (null, false);
            switch (step)
            {
                case Step.Attach attach:
                    refusal = await vm.CheckAsync(attach.Device, attach.Config, stop) ?? host.Take(attach.Device, attach.Config.TakeBusy, attach.IsInNoVm);
                    taken = refusal is null;
                    if (taken) refusal = await vm.AttachAsync(attach.Device, attach.Config, stop);
                    break;
                case Step.Detach detach:
                    refusal = await vm.DetachAsync(detach.Key, stop);
                    break;
                case Step.Rest when guest.Errands.Reader.TryRead(out var errand):
                    await errand(vm, view);
                    break;
                case Step.Rest rest:
                    alarm.Set(Clock.Earlier(rest.Until, time.Now() + view.LookAgain));
                    await guest.Bell.WaitAsync(stop);
                    break;
            }
        }
    }
}
