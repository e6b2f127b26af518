using Hotplugger.Usb;
using Hotplugger.Usb.Drivers;
using Hotplugger.Usb.Guards;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline.HostWork;

/// <summary>
/// Does to the host what the planner and the attachers ask for, and each result comes back as a message. Nothing else
/// may take a driver off: two checks of one disk at once would each take the other's lock for the host's use.
/// </summary>
internal sealed class HostWorker(IUsbHost host, IUsbTree tree, Lanes lanes, TimeProvider time)
{
    /// <summary>After this many looks the device is tried again, if it is still wanted. So no watch needs ending.</summary>
    private const int LooksPerWatch = 10;

    /// <summary>If the kernel holds it up, this returns and the work goes on, so that the VM's other devices need not wait.</summary>
    public async Task<Refusal?> TakeAsync(UsbDevice device, TakeOptions options)
    {
        var taking = lanes.RunAsync(device.Port, () => new TakeDone(device.Key, host.Take(device, options)));
        if (await Task.WhenAny(taking, lanes.WhenStuck(device.Port) ?? taking) != taking)
        {
            return Refusal.StuckInKernel;
        }

        return await taking is TakeDone done ? done.Refusal : new Refusal(RefusalKind.Later, "the daemon is ending");
    }

    public void Unbind(UsbDevice device, HostsRights rights) =>
        _ = lanes.RunAsync(device.Port, () => new UnbindDone(device.Key, host.Unbind(device, rights)));

    /// <summary>For drivers that have bound behind a VM's back. False if the host has begun to use the device.</summary>
    public async Task<bool> TryUnbindAsync(UsbDevice device, HostsRights rights)
    {
        var result = await lanes.RunAsync(device.Port, () =>
            new ChoreDone(IsRefused: host.Unbind(device, rights) is not null)
        );
        return result is ChoreDone { IsRefused: false };
    }

    /// <summary>Asks the one cheap question about a use in place of the whole pipeline, so that waiting costs next to nothing.</summary>
    public void Watch(DeviceKey device, HostUse use) => _ = WatchAsync(device, use);

    public void GiveBack(UsbDevice device, bool isInNoVm) =>
        _ = lanes.RunAsync(device.Port, () =>
            new GiveBackDone(device.Key, IsRefused: !host.GiveBack(device, isInNoVm))
        );

    public void AllowWakeUp(UsbDevice device) => _ = lanes.RunAsync(device.Port, () => AllowWakeUpNow(device));

    // A port belongs to its hub, so these two need the hub's lock.
    public void Reserve(UsbPort port) =>
        _ = lanes.RunAsync(port.Parent, () => new ReserveDone(port, host.Reserve(port)));

    public void Release(UsbPort port) => _ = lanes.RunAsync(port.Parent, () => ReleaseNow(port));

    private async Task WatchAsync(DeviceKey device, HostUse use)
    {
        try
        {
            bool goesOn = true;
            for (int looks = 0; goesOn && looks < LooksPerWatch; looks++)
            {
                await Task.Delay(Backoff.Poll, time);
                goesOn = use.GoesOn?.Invoke() == true;
            }
        }
        finally
        {
            await lanes.RunAsync(device.Port, () => new UseWatched(device, use));
        }
    }

    private ChoreDone AllowWakeUpNow(UsbDevice device)
    {
        host.AllowWakeUp(device);
        return new ChoreDone();
    }

    private ReleaseDone ReleaseNow(UsbPort port)
    {
        host.Release(port);
        return new ReleaseDone(port, tree.KeyAt(port));
    }
}
