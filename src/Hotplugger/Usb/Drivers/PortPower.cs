using Hotplugger.Linux;
using Microsoft.Win32.SafeHandles;

namespace Hotplugger.Usb.Drivers;

/// <summary>How a hub says that it switches its ports' power. The numbers are those of its descriptor.</summary>
internal enum PowerSwitching
{
    Together,
    EachPort,
    None,
}

/// <summary>Switches ports off and on. A note of each that is off lets the next daemon switch it on, should this one die.</summary>
internal sealed class PortPower(Sysfs sysfs, string folder)
{
    /// <summary>From a power cut until the device is back. A disk has to spin up.</summary>
    public static readonly TimeSpan LongestCycle = TimeSpan.FromSeconds(30);

    private const string Prefix = "off-";

    /// <summary>Linux has the switch from 6.0 on.</summary>
    public bool CanSwitch(UsbPort port) => Files.Status(SwitchOf(port)) is not null;

    /// <summary>A hub that does not say may do the worst.</summary>
    public PowerSwitching SwitchingOf(UsbPort hub, bool isSuperSpeed)
    {
        const int ModeBits = 3;
        using var node = Open(hub);
        int mode = (node is null ? null : Usbfs.AskHubCharacteristics(node, isSuperSpeed) & ModeBits) ?? 0;
        return (PowerSwitching)Math.Min(mode, (int)PowerSwitching.None);
    }

    /// <summary>Returns errno, or 0.</summary>
    /// <exception cref="IOException">No note can be left.</exception>
    public int SwitchOff(UsbPort port)
    {
        File.WriteAllText($"{folder}/{Prefix}{port}", "");

        // QEMU's xHCI, on a host that is a VM itself, ignores the switch. Linux would suspend the live port along with
        // its hub, and newer kernels resume it with the interrupt masked, which that controller then never sends again.
        // So the port is suspended first, while the open node keeps the hub awake.
        using var rootHub = port.Parent.IsRoot ? Open(port.Parent) : null;
        int error = Files.Write(SwitchOf(port), "1");
        if (error == 0 && rootHub is not null)
        {
            _ = Usbfs.SuspendLink(rootHub, port.Number);
        }

        return error;
    }

    public void SwitchOn(UsbPort port)
    {
        Files.Write(SwitchOf(port), "0");
        File.Delete($"{folder}/{Prefix}{port}");
    }

    public void SwitchAllOn()
    {
        var notes = Files.Names(folder).Where(name => name.StartsWith(Prefix, StringComparison.Ordinal));
        foreach (var port in notes.Select(name => UsbPort.Parse(name[Prefix.Length..])).OfType<UsbPort>())
        {
            SwitchOn(port);
        }
    }

    private SafeFileHandle? Open(UsbPort hub) => sysfs.KeyAt(hub) is { } key ? sysfs.Open(key, out _) : null;

    private string SwitchOf(UsbPort port) => $"{sysfs.PortFolder(port)}/disable";
}
