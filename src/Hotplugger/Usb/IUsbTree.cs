namespace Hotplugger.Usb;

/// <summary>What is on a port: a device, nothing, or something that cannot be read at the moment.</summary>
internal readonly record struct Reading(UsbDevice? Device, string? Problem = null);

/// <summary>The host's USB as the kernel shows it.</summary>
internal interface IUsbTree
{
    IReadOnlyList<UsbBus> Buses();

    /// <summary>Every port with a device on it, hubs before what hangs on them.</summary>
    IReadOnlyList<UsbPort> Occupied();

    /// <param name="known">Returned as it is if it is still there.</param>
    Reading Read(UsbPort port, UsbDevice? known = null);

    /// <summary>The other half of a USB 3 socket, if the kernel links one.</summary>
    UsbPort? Peer(UsbPort port);

    /// <summary>0 if no working hub is there.</summary>
    int PortCount(UsbPort hub);

    /// <summary>A sysfs attribute of the device there. Null if it has none, or with a problem if it cannot be read.</summary>
    string? Attribute(UsbPort port, string name, out string? problem);
}
