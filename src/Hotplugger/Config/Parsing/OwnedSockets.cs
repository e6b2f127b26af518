using System.Text.RegularExpressions;
using Hotplugger.Linux;

namespace Hotplugger.Config.Parsing;

/// <summary>QMP sockets that a manager needs for itself. Each takes one client, and we would never leave.</summary>
internal static partial class OwnedSockets
{
    /// <summary>Why we must not connect, and what to use instead; or null.</summary>
    public static string? Objection(string path)
    {
        // A link is followed also while the VM is off and its target does not exist.
        string linked = Path.GetFullPath(Files.LinkTarget(path) ?? path, Path.GetDirectoryName(path) ?? "/");
        string target = Files.RealPath(path) ?? linked;
        string? realFolder = Files.RealPath(Path.GetDirectoryName(target) ?? "/");
        string[] names = [path, target, $"{realFolder}/{Path.GetFileName(target)}"];
        if (names.Any(Proxmox().IsMatch))
        {
            return "this is Proxmox's own QMP socket, and a lasting connection would lock Proxmox out; write 'proxmox: VMID' in place of 'socket'";
        }

        return names.Any(Libvirt().IsMatch)
            ? "this is libvirt's own monitor socket, and our connection would lock libvirt out; write 'libvirt: DOMAIN' in place of 'socket'"
            : null;
    }

    [GeneratedRegex(@"^(/var)?/run/qemu-server/[0-9]+\.qmp$")]
    private static partial Regex Proxmox();

    [GeneratedRegex(@"/libvirt/qemu/(lib/)?(domain-[^/]+/monitor\.sock|[^/]+\.monitor)$")]
    private static partial Regex Libvirt();
}
