using Hotplugger.Usb.Wiring;

namespace Hotplugger.Usb;

/// <summary>What is on a port: a device, nothing, or something that cannot be read at the moment.</summary>
/// <param name="IsUnconfigured">Is told only of a device that was not known before.</param>
internal readonly record struct Reading(UsbDevice? Device, string? Problem = null, bool IsUnconfigured = false);

/// <summary>The host's USB as the kernel shows it. Only <see cref="Read"/> and <see cref="WithAttributes"/> wait for a device's lock.</summary>
internal interface IUsbTree
{
    IReadOnlyList<UsbBus> Buses();

    /// <summary>The driver of the USB controller at this PCI address: empty if it has none, and null if none is there.</summary>
    string? DriverOfController(string address);

    /// <summary>Every port with a device on it, hubs before what hangs on them.</summary>
    IReadOnlyList<UsbPort> Occupied();

    DeviceKey? KeyAt(UsbPort port);

    PortFacts FactsOf(UsbPort port);

    /// <summary>Null if no working hub is there.</summary>
    HubFacts? HubAt(UsbPort port);

    bool HasHostDrivers(UsbPort port);

    /// <param name="known">Returned as it is if it is still there.</param>
    Reading Read(UsbPort port, UsbDevice? known = null);

    /// <summary>Leaves out those that have no value because the device has no configuration yet.</summary>
    UsbDevice WithAttributes(UsbDevice device, IReadOnlyList<string> names);
}
