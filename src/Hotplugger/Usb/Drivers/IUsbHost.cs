namespace Hotplugger.Usb.Drivers;

/// <summary>What may be done to get a device for a VM.</summary>
/// <param name="TakesBusy">Disks and network cards are taken although the host is using them.</param>
/// <param name="EvictsPrograms">Programs lose their claims. VMs never do.</param>
/// <param name="IsInNoVm">If this is not known, the host looks for a QEMU that has the device open.</param>
/// <param name="Qemu">The process of the VM that is to get it, if that is known.</param>
internal sealed record TakeOptions(bool TakesBusy, bool EvictsPrograms, bool IsInNoVm, int? Qemu = null);

/// <summary>What the daemon does to the host's side of a device. The calls block, as the kernel's do.</summary>
internal interface IUsbHost
{
    /// <summary>Readies a device for a VM, unless the host needs it.</summary>
    Refusal? Take(UsbDevice device, TakeOptions options);

    /// <summary>Takes the host's drivers off, unless the host is using the device through them.</summary>
    Refusal? Unbind(UsbDevice device, bool takeBusy);

    /// <summary>Lets the host's drivers bind. False while a VM still has the device open.</summary>
    bool GiveBack(UsbDevice device, bool isInNoVm);

    /// <summary>Keeps drivers off whatever is plugged into the port from now on. Returns why it cannot.</summary>
    string? Reserve(UsbPort port);

    void Release(UsbPort port);

    /// <summary>Starts to watch a device that a VM has. Null if it has no node to watch.</summary>
    /// <param name="qemu">The VM's process, if that is known.</param>
    /// <param name="seen">Is called on any thread.</param>
    IPassedDevice? Watch(UsbDevice device, int? qemu, Action<DeviceSign> seen);
}
