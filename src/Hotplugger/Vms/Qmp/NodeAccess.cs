using Hotplugger.Linux;
using Hotplugger.Usb;

namespace Hotplugger.Vms.Qmp;

/// <summary>Lets a QEMU open a device's node itself, for a device that does not work through a descriptor of ours.</summary>
/// <param name="peer">What listens on its QMP socket.</param>
/// <param name="isTrusted">It may be handed descriptors. Access for a moment gives it no more than one does.</param>
internal sealed class NodeAccess(Peer peer, bool isTrusted, NodeLoans loans)
{
    /// <summary>Null unless it is sure to fail.</summary>
    public Refusal? Check(UsbDevice device)
    {
        string root = $"/proc/{peer.Pid}/root";
        bool isHidden = Files.Status(root) is not null && Files.Status(root + device.Key.Node) is null;
        if (!isHidden || Files.Status(device.Key.Node) is null)
        {
            return null;
        }
        return new Refusal(
            RefusalKind.Unsupported,
            $"{OddDevices.WhyByAddress}, but this one does not see {device.Key.Node}; run QEMU outside its container"
        );
    }

    public async Task<Refusal?> DuringAsync(UsbDevice device, Func<Task<Refusal?>> attach, CancellationToken stop)
    {
        await Udev.AwaitNodeAsync(device.Key, stop);
        if (!isTrusted)
        {
            var refusal = await attach();
            return refusal?.Kind == RefusalKind.Failed
                ? new Refusal(RefusalKind.Unsupported, $"{OddDevices.WhyByAddress}, and cannot: {PeerTrust.Remedy}")
                : refusal;
        }

        // With -runas, it is no longer the account that made the socket.
        uint user = Processes.UserOf(peer.Pid) ?? peer.User;
        return user == 0 ? await attach() : await loans.DuringAsync(device.Key, user, attach);
    }
}
