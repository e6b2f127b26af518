namespace Hotplugger.Usb;

/// <summary>What the daemon does to the host's side of a device. The calls block, as the kernel's do.</summary>
internal interface IUsbHost
{
    /// <summary>Readies a device for a VM, unless the host needs it.</summary>
    /// <param name="isInNoVm">If this is not known, the host looks for a QEMU that has the device open.</param>
    Refusal? Take(UsbDevice device, bool takeBusy, bool isInNoVm);

    /// <summary>Takes the host's drivers off, unless the host is using the device through them.</summary>
    Refusal? Unbind(UsbDevice device, bool takeBusy);

    /// <summary>Lets the host's drivers bind. False while a VM still has the device open.</summary>
    bool GiveBack(UsbDevice device, bool isInNoVm);

    /// <summary>Keeps drivers off whatever is plugged into the port from now on. Returns why it cannot.</summary>
    string? Claim(UsbPort port);

    void Release(UsbPort port);
}
