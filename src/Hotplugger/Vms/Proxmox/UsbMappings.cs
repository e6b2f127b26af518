using Hotplugger.Linux;

namespace Hotplugger.Vms.Proxmox;

/// <summary>What the cluster's named USB mappings mean on this node.</summary>
internal sealed class UsbMappings(string text, string node)
{
    public static UsbMappings None { get; } = new("", "");

    public static UsbMappings Read()
    {
        string node = Files.LinkName("/etc/pve/local") ?? Environment.MachineName;
        return new UsbMappings(Files.ReadText("/etc/pve/mapping/usb.cfg") ?? "", node);
    }

    /// <summary>The ports, or else the ids, that it stands for.</summary>
    public IEnumerable<string> HostsOf(string name)
    {
        // A mapping's name stands alone on a line, and its settings are indented below it.
        string? current = null;
        foreach (string line in text.Split('\n').Where(line => line.Trim() != ""))
        {
            if (!char.IsWhiteSpace(line[0]))
            {
                current = line.Trim();
            }
            else if (current == name && HostIn(line) is { } host)
            {
                yield return host;
            }
        }
    }

    private string? HostIn(string line)
    {
        if (line.Split((char[]?)null, 2, StringSplitOptions.RemoveEmptyEntries) is not ["map", var map])
        {
            return null;
        }

        return Options.Read(map, "node") == node ? Options.Read(map, "path") ?? Options.Read(map, "id") : null;
    }
}
