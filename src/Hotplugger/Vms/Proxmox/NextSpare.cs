namespace Hotplugger.Vms.Proxmox;

/// <summary>Chooses the entry for a VM's next spare. Which ones work depends on its age and system. It touches nothing.</summary>
internal static class NextSpare
{
    private const int ModernEntries = 14;

    /// <summary>With usb5 or higher, such a VM does not start.</summary>
    private const int LegacyEntries = 5;

    /// <summary>Its xHCI has four ports, and QEMU would put a slow hub on the last.</summary>
    private const int LegacyUsb3Entries = 3;

    /// <summary>Null if it can have no more, and <paramref name="obstacle"/> then says why.</summary>
    /// <param name="taken">The guest ports of our devices. Proxmox could not add an entry on one of those.</param>
    public static UsbEntry? For(ProxmoxConfig config, IReadOnlyList<GuestAddress?> taken, out string? obstacle)
    {
        // An older guest may have no driver for an xHCI, unless its user has chosen one.
        int onXhci = config.UsbEntries.Count(entry => entry.AsksForUsb3);
        bool asksForUsb3 = !config.HasModernUsb && (config.HasRecentSystem || onXhci > 0) && onXhci < LegacyUsb3Entries;

        string controller = config.HasModernUsb || asksForUsb3 ? "xhci" : "ehci";
        if (config.HasInArguments(controller))
        {
            obstacle =
                $"its 'args' have a controller with the id '{controller}', and it would no longer start beside Proxmox's own; give that one another id";
            return null;
        }

        if (FreeNumber(config, taken) is not { } number)
        {
            obstacle = "it has no usbN entry left; delete one that it does not need";
            return null;
        }

        obstacle = null;
        return new UsbEntry(number, $"host={UsbEntry.OurHost}{(asksForUsb3 ? ",usb3=1" : "")}");
    }

    public static int? FreeNumber(ProxmoxConfig config, IReadOnlyList<GuestAddress?> taken)
    {
        var all = Enumerable.Range(0, config.HasModernUsb ? ModernEntries : LegacyEntries);
        var unused = all.Except(config.UsbEntries.Select(entry => entry.Number));
        var free = unused.Where(number => !config.HasModernUsb || !taken.Contains(ProxmoxConfig.AddressOf(number)));
        return free.Cast<int?>().FirstOrDefault();
    }
}
