using Hotplugger.Pipeline.Intake;
using Hotplugger.Pipeline.Ports;
using Hotplugger.Usb;
using Hotplugger.Usb.Drivers;
using Hotplugger.Usb.Guards;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline.HostWork;

/// <summary>
/// Does the ports' jobs on the host, and each result comes back as a message. Nothing else may take a driver
/// off: two checks of one disk at once would each take the other's lock for the host's use.
/// </summary>
internal sealed class HostWorker(IUsbHost host, IUsbTree tree, Lanes lanes, TimeProvider time)
{
    /// <summary>After this many looks the port says whether it still waits. So no watch needs ending.</summary>
    private const int LooksPerWatch = 10;

    private static readonly Refusal NotYet = new(RefusalKind.Later, "it is still in use");

    /// <summary>Does nothing with an attach, which is its attacher's, and a look, which is the <see cref="Scanner"/>'s.</summary>
    public void Start(Job job) =>
        _ = job switch
        {
            // A port belongs to its hub, so this needs the hub's lock.
            Job.SetHold hold => lanes.RunAsync(job.Port.Parent, () => SetHold(hold)),
            Job.Prepare prepare => RunAsync(job, () => host.Prepare(prepare.Device, prepare.IsInNoVm)),
            Job.Unbind unbind => RunAsync(job, () => host.Unbind(unbind.Device, unbind.Rights)),
            Job.GiveBack back => RunAsync(job, () =>
                host.GiveBack(back.Device, back.IsInNoVm, back.IsUnprepared) ? null : NotYet
            ),
            Job.AwaitFree wait => ReportAsync(job, AwaitFreeAsync(wait.Use)),
            Job.AwaitLull wait => ReportAsync(job, AwaitLullAsync(wait.Device)),
            _ => Task.CompletedTask,
        };

    /// <summary>If the kernel holds it up, this returns and the work goes on, so that the VM's other devices need not wait.</summary>
    public async Task<Refusal?> TakeAsync(Job.Attach job, UsbDevice device, int? qemu)
    {
        var taking = RunAsync(job, () => host.Take(device, job.Options with { Qemu = qemu }));
        if (await Task.WhenAny(taking, lanes.WhenStuck(device.Port) ?? taking) != taking)
        {
            return Refusal.StuckInKernel;
        }

        return await taking is JobDone done ? done.Refusal : new Refusal(RefusalKind.Later, "the daemon is ending");
    }

    /// <summary>For drivers that have bound behind a VM's back. False if the host has begun to use the device.</summary>
    public async Task<bool> TryUnbindAsync(UsbDevice device, HostsRights rights) =>
        await RunAsync(new Job.Unbind(device, rights), () => host.Unbind(device, rights)) is JobDone { Refusal: null };

    private Task<Message> RunAsync(Job job, Func<Refusal?> work) =>
        lanes.RunAsync(job.Port, () => new JobDone(job, work()));

    private async Task ReportAsync(Job job, Task<bool> wait)
    {
        // A fault is thrown in the lane, which reports it.
        await Task.WhenAny(wait);
        await RunAsync(job, () => wait.GetAwaiter().GetResult() ? null : NotYet);
    }

    private async Task<bool> AwaitFreeAsync(HostUse use)
    {
        for (int looks = 0; looks < LooksPerWatch; looks++)
        {
            await Task.Delay(Backoff.Poll, time);
            if (use.GoesOn?.Invoke() != true)
            {
                return true;
            }
        }

        return false;
    }

    private async Task<bool> AwaitLullAsync(UsbDevice disk) => await Lull.AwaitAsync([disk], host, time) is null;

    private JobDone SetHold(Job.SetHold job)
    {
        if (job.IsHeld)
        {
            return new JobDone(
                job,
                host.Reserve(job.Port) is { } problem ? new Refusal(RefusalKind.Later, problem) : null
            );
        }

        host.Release(job.Port);
        return new JobDone(job, Occupant: tree.KeyAt(job.Port));
    }
}
