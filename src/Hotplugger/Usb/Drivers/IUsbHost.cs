using Hotplugger.Usb.Guards;

namespace Hotplugger.Usb.Drivers;

/// <summary>What may be done to get a device for a VM.</summary>
/// <param name="IsInNoVm">If this is not known, the host looks for a QEMU that has the device open.</param>
/// <param name="Qemu">The process of the VM that is to get it, if that is known.</param>
internal sealed record TakeOptions(HostsRights Rights, bool IsInNoVm, int? Qemu = null);

/// <summary>What the daemon does to the host's side of a device. The calls block, as the kernel's do.</summary>
internal interface IUsbHost
{
    /// <summary>How long ago a call last searched the host's processes. That can take seconds, and is no wait for the kernel.</summary>
    TimeSpan SinceSearch { get; }

    /// <summary>Readies a device for a VM, unless the host needs it.</summary>
    Refusal? Take(UsbDevice device, TakeOptions options);

    /// <summary>Takes the host's drivers off, unless the host is using the device through them.</summary>
    Refusal? Unbind(UsbDevice device, HostsRights rights);

    /// <summary>Lets the host's drivers bind. False while a VM still has the device open.</summary>
    /// <param name="isUnprepared">It came to a held port, and has not been through <see cref="Prepare"/>.</param>
    bool GiveBack(UsbDevice device, bool isInNoVm, bool isUnprepared);

    /// <summary>It only ever grows, and takes no lock to read.</summary>
    long CountTransfers(UsbDevice device);

    /// <summary>True for a device that the kernel has disconnected, whether or not it still lists it.</summary>
    bool IsBeingUnplugged(DeviceKey device);

    /// <summary>Does for a device on a held port what the kernel and udev do on an open one, but binds no driver.</summary>
    Refusal? Prepare(UsbDevice device, bool isInNoVm);

    /// <summary>Keeps drivers off whatever is plugged into the port from now on. Returns why it cannot.</summary>
    string? Reserve(UsbPort port);

    void Release(UsbPort port);

    /// <summary>Starts to watch a device that a VM has. Null if it has no node to watch.</summary>
    /// <param name="qemu">The VM's process, if that is known.</param>
    /// <param name="seen">Is called on any thread.</param>
    IPassedDevice? Watch(UsbDevice device, int? qemu, Action<DeviceSign> seen);
}
