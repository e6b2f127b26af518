namespace Hotplugger.Usb.Wiring;

/// <summary>What the kernel says of a hub's port.</summary>
/// <param name="Link">The port that it takes for the other half of the socket.</param>
/// <param name="Location">The firmware's number for the socket, or 0 if it gives none.</param>
internal readonly record struct PortFacts(UsbPort? Link, uint Location = 0, bool IsOccupied = false)
{
    /// <summary>The kernel's name for the USB-C connector that it belongs to.</summary>
    public string? Connector { get; init; }

    /// <summary>The firmware says that it leads to no socket.</summary>
    public bool IsInternal { get; init; }
}

/// <summary>What the kernel says of a hub whose driver runs.</summary>
/// <param name="Id">Vendor and product, as <c>2109:3431</c>.</param>
/// <param name="ContainerId">The same for both halves of a USB 3 hub. Linux shows it from 6.9 on.</param>
internal sealed record HubFacts(int PortCount, string Id = "", Guid? ContainerId = null)
{
    public string Vendor => Id.Split(':')[0];
}
