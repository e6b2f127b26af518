using Hotplugger.Usb;
using Hotplugger.Usb.Drivers;

namespace Hotplugger.Pipeline.Attaching;

/// <summary>Does to the host what the planner and the attachers ask for. No method waits; each result comes back as a message.</summary>
internal sealed class HostWorker(IUsbHost host, IUsbTree tree, Lanes lanes)
{
    public async Task<Refusal?> TakeAsync(UsbDevice device, TakeOptions options)
    {
        var result = await lanes.RunAsync(device.Port, () => new TakeDone(device.Key, host.Take(device, options)));
        return result is TakeDone done ? done.Refusal : new Refusal(RefusalKind.Later, "the daemon is ending");
    }

    public void Unbind(UsbDevice device, HostsRights rights) =>
        _ = lanes.RunAsync(device.Port, () =>
            new UnbindDone(device.Key, IsRefused: host.Unbind(device, rights) is not null)
        );

    public void GiveBack(UsbDevice device, bool isInNoVm) =>
        _ = lanes.RunAsync(device.Port, () =>
            new GiveBackDone(device.Key, IsRefused: !host.GiveBack(device, isInNoVm))
        );

    public void AllowWakeUp(UsbDevice device) => _ = lanes.RunAsync(device.Port, () => AllowWakeUpNow(device));

    // A port belongs to its hub, so these two need the hub's lock.
    public void Reserve(UsbPort port) =>
        _ = lanes.RunAsync(port.Parent, () => new ReserveDone(port, host.Reserve(port)));

    public void Release(UsbPort port) => _ = lanes.RunAsync(port.Parent, () => ReleaseNow(port));

    private WakeUpAllowed AllowWakeUpNow(UsbDevice device)
    {
        host.AllowWakeUp(device);
        return new WakeUpAllowed();
    }

    private ReleaseDone ReleaseNow(UsbPort port)
    {
        host.Release(port);
        return new ReleaseDone(port, tree.KeyAt(port));
    }
}
