using Hotplugger.Linux;

namespace Hotplugger.Usb.Guards;

/// <summary>Finds a program or a VM that works with a device through a node of its host drivers.</summary>
internal sealed class ProgramGuard(Sysfs sysfs, OpenFiles openFiles, DiskGuard disks)
{
    /// <summary>Whoever has one of these open is using this very device.</summary>
    private static readonly string[] WorkingNodes = ["tty", "scsi_generic", "scsi_tape", "hidraw"];

    /// <summary>These open each such node that they find. The kernel cuts a program's name to 15 letters.</summary>
    private static readonly string[] OpenEverything =
    [
        // They identify devices.
        "systemd-udevd",
        "(udev-worker)",
        "ModemManager",
        "fwupd",
        "upowerd",
        // They hold a session's devices for it.
        "systemd",
        "systemd-logind",
        "elogind",
        "seatd",
        // They look for pads, tablets and headsets among all raw input devices.
        "Xorg",
        "Xwayland",
        "gnome-shell",
        "kwin_wayland",
        "gamescope",
        "gamescope-wl",
        "steam",
        "winedevice.exe",
    ];

    /// <param name="programsCount">If not, only VMs do.</param>
    public HostUse? FindUse(UsbPort port, bool programsCount)
    {
        List<string> working =
        [
            .. WorkingNodes.SelectMany(kind => sysfs.Provided(port, kind)).Select(name => $"/dev/{name}"),
        ];

        // Only a VM counts for these. Every compositor and key remapper opens all input nodes, and disks have their own guard.
        var inputs = sysfs.Provided(port, "input").Select(name => $"/dev/input/{name}");
        var volumes = disks.StackOn(port).Select(name => $"/dev/{name}");

        if (openFiles.FindAny([.. working, .. inputs, .. volumes], Counts) is not var (node, opener))
        {
            return null;
        }
        return new HostUse($"{opener} has {node} open") { IsByVm = opener.IsVm };

        bool Counts(string node, Opener opener) =>
            opener.IsVm || (programsCount && working.Contains(node) && !OpenEverything.Contains(opener.Name));
    }
}
