using Hotplugger.Control.Varlink;
using Hotplugger.Linux;
using Hotplugger.Usb;
using Hotplugger.Usb.Naming;
using Hotplugger.Usb.Wiring;

namespace Hotplugger.Cli;

/// <summary>A PORT on the command line may be a device that is plugged in now, which means its socket.</summary>
internal static class PortArguments
{
    /// <summary>The classes whose devices have a node of their own name.</summary>
    private static readonly string[] Classes = ["tty", "block", "input", "hidraw", "video4linux", "sound", "usbmisc"];

    /// <summary>Whether it is written as a port or a device is, which no VM's name should be.</summary>
    public static bool LooksLikeOne(string text) =>
        text.Length <= PortName.MaxLength
        && (PortName.Parse(text, out _) is not null || DeviceReference.Parse(text) is not null);

    /// <summary>Any other text is returned as it is.</summary>
    /// <exception cref="VarlinkException">No device fits, or several do.</exception>
    public static string ToPort(Sysfs sysfs, string argument)
    {
        string text = argument.Trim();
        var reference = text.Length > PortName.MaxLength ? null : DeviceReference.Parse(text);

        // A by-path name means a port also while nothing is plugged in. If something is, that tells which half.
        bool isPortName = PortName.Parse(text, out _) is not null;
        var ports = reference is null || (isPortName && reference.Node is null) ? [] : PortsOf(reference, sysfs);
        if (reference is null || (isPortName && ports.Count == 0))
        {
            return argument;
        }

        var topology = new Topology(sysfs);
        List<string> sockets = [.. ports.Select(topology.SocketName).Distinct()];
        return sockets switch
        {
            [var only] => only,
            [] => throw VarlinkException.Failed(
                $"no USB device that is plugged in now is '{PlainText.Excerpt(text)}'; 'hotplugger ports' lists them"
            ),
            _ => throw VarlinkException.Failed(
                $"'{PlainText.Excerpt(text)}' fits the devices in {string.Join(" and ", sockets)}; name one of these sockets. Nothing was changed"
            ),
        };
    }

    private static List<UsbPort> PortsOf(DeviceReference reference, Sysfs sysfs)
    {
        if (reference.Node is { } node)
        {
            return PortOfNode(node, sysfs) is { } port ? [port] : [];
        }

        var devices = sysfs.Occupied().Select(port => sysfs.Read(port).Device).OfType<UsbDevice>().ToList();
        var fitting = devices.FindAll(device => reference.Id is null || device.Id == reference.Id);
        var numbered = fitting.FindAll(device => (device.Port.Bus, device.Key.Number) == reference.Number);

        // A line of lsusb may be from before the last replug.
        return (numbered.Count > 0 || reference.Id is null ? numbered : fitting).ConvertAll(device => device.Port);
    }

    private static UsbPort? PortOfNode(string node, Sysfs sysfs)
    {
        string name = Path.GetFileName(Files.RealPath(node) ?? node);
        foreach (string kind in Classes)
        {
            string? folder = Files.RealPath($"{sysfs.Root}/class/{kind}/{name}");
            if (folder is not null && PortName.Parse(folder[sysfs.Root.Length..], out _) is { } devPath)
            {
                return devPath.Port;
            }
        }

        return null;
    }
}
