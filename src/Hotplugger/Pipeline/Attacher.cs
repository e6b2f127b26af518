using Hotplugger.Usb;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline;

/// <summary>Carries out the matcher's steps for one VM, so that a slow VM holds up no other.</summary>
internal sealed class Attacher(Guest guest, IVm vm, Func<Report, Task<Step>> exchange, TimeProvider time)
{
    public async Task RunAsync(CancellationToken stop)
    {
        using var alarm = new Alarm(time, guest.Bell.Ring);
        Step? step = null;
        Refusal? refusal = null;
        while (step is not Step.Retire)
        {
            var view = await vm.InspectAsync(guest.Config, stop);
            step = await exchange(new Report(step, refusal, view));
            refusal = null;
            switch (step)
            {
                case Step.Attach attach:
                    refusal = await vm.CheckAsync(attach.Device, attach.Config, stop) ?? await vm.AttachAsync(attach.Device, attach.Config, stop);
                    break;
                case Step.Detach detach:
                    refusal = await vm.DetachAsync(detach.Key, stop);
                    break;
                case Step.Rest rest:
                    alarm.Set(Clock.Earlier(rest.Until, time.Now() + view.LookAgain));
                    await guest.Bell.WaitAsync(stop);
                    break;
            }
        }
    }
}
