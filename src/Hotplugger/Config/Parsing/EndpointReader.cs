using System.Globalization;
using System.Text;
using Hotplugger.Linux;
using Hotplugger.Usb;

namespace Hotplugger.Config.Parsing;

/// <summary>Reads the keys that say how a VM is reached.</summary>
internal static class EndpointReader
{
    private const int LowestProxmoxId = 100;
    private const int HighestProxmoxId = 999_999_999;

    private static readonly string[] Keys = ["socket", "libvirt", "proxmox"];

    /// <param name="label">What messages call the VM.</param>
    /// <param name="place">Of the VM's name.</param>
    public static VmEndpoint? Read(Fields fields, string label, Place place, string folder, Problems problems)
    {
        CheckChoice(fields, label, place, problems);
        if (fields["libvirt"] is null && fields["libvirt_socket"] is { } stray)
        {
            problems.Add(
                stray.Place,
                "'libvirt_socket' needs 'libvirt'; add the domain's name there, or remove this key"
            );
        }

        if (fields.Scalar("socket") is { } socket)
        {
            return ReadPath(socket, folder, problems) is { } path ? new VmEndpoint(path) : null;
        }

        if (fields.Scalar("libvirt") is { } domain)
        {
            var endpoint = VmEndpoint.OfLibvirt(domain.Text, session: (fields["user"] as ScalarNode)?.Text);
            var listener = fields.Scalar("libvirt_socket");
            return endpoint with { LibvirtSocket = listener is null ? null : ReadPath(listener, folder, problems) };
        }

        if (fields["proxmox"] is not null && fields["user"] is { } user)
        {
            problems.Add(user.Place, "'user' does not apply to 'proxmox'; remove it, as Proxmox runs its VMs as root");
        }

        return fields.Scalar("proxmox") is { } id ? ReadProxmoxId(id, problems) : null;
    }

    private static void CheckChoice(Fields fields, string label, Place place, Problems problems)
    {
        List<string> given = [.. Keys.Where(key => fields[key] is not null)];
        if (given.Count == 0)
        {
            problems.Add(
                place,
                $"{label} has no 'socket', 'libvirt' or 'proxmox'; add the path of its QMP socket, the name of its libvirt domain, or its id in Proxmox"
            );
        }
        else if (given is [var first, var second, ..])
        {
            problems.Add(
                fields[second]?.Place ?? place,
                $"{label} has both '{first}' and '{second}'; keep '{second}' if {second} runs it, else '{first}'"
            );
        }
    }

    private static VmEndpoint? ReadProxmoxId(ScalarNode node, Problems problems)
    {
        bool isNumber = int.TryParse(node.Text, NumberStyles.None, null, out int id);
        if (isNumber && id is >= LowestProxmoxId and <= HighestProxmoxId)
        {
            return VmEndpoint.OfProxmox(id);
        }

        problems.Add(
            node.Place,
            $"'{PlainText.Excerpt(node.Text)}' is not a Proxmox VM's id; write the number that 'qm list' shows, such as 100"
        );
        return null;
    }

    private static string? ReadPath(ScalarNode node, string folder, Problems problems)
    {
        if (WhyNoPath(node.Text) is { } notPath)
        {
            problems.Add(node.Place, notPath);
            return null;
        }

        string path = Path.TrimEndingDirectorySeparator(Path.GetFullPath(node.Text, folder));
        if (WhyUnusable(path) is { } unusable)
        {
            problems.Add(node.Place, unusable);
            return null;
        }

        return path;
    }

    private static string? WhyNoPath(string text)
    {
        if (text.StartsWith('~'))
        {
            return "'~' means nothing to a system service; write the full path";
        }

        if (PlainText.Of(text) != text)
        {
            return "this path has control characters; remove them";
        }

        if (text.StartsWith("qemu:", StringComparison.Ordinal) || text.StartsWith("qemu+", StringComparison.Ordinal))
        {
            return "this is a libvirt URI; write only the socket's path, which follows 'socket=' in it";
        }

        if (text.StartsWith("unix:", StringComparison.Ordinal) || text.StartsWith("tcp:", StringComparison.Ordinal))
        {
            return "'socket' takes only the path of a Unix socket; for '-qmp unix:/run/vm.qmp,server=on,wait=off' write /run/vm.qmp";
        }

        return null;
    }

    private static string? WhyUnusable(string path) =>
        Encoding.UTF8.GetByteCount(path) > UnixSockets.MaxPath
            ? $"Linux limits a socket's full path to {UnixSockets.MaxPath} bytes; move the socket to a shorter one"
            : OwnedSockets.Objection(path);
}
