using Hotplugger.Linux;

namespace Hotplugger.Vms.Libvirt;

/// <summary>Asks the kernel about a domain's QEMU, for what libvirt cannot tell.</summary>
internal static class DomainProcess
{
    /// <summary>Domains run on while libvirt is stopped.</summary>
    /// <param name="domain">A name or a UUID.</param>
    public static bool IsAlive(string libvirtFolder, string domain) =>
        Files.Names($"{libvirtFolder}/qemu").Where(file => file.EndsWith(".pid", StringComparison.Ordinal)).Select(file => file[..^4])
            .Where(name => name == domain || Files.ReadText($"{libvirtFolder}/qemu/{name}.xml")?.Contains($"<uuid>{domain}</uuid>", StringComparison.OrdinalIgnoreCase) == true)
            .Any(name => Pid(libvirtFolder, name) is not null);

    /// <summary>Null if it does not run, or we may not look at it.</summary>
    public static int? Pid(string libvirtFolder, string name)
    {
        bool hasPid = int.TryParse(Files.ReadText($"{libvirtFolder}/qemu/{name}.pid"), out int pid);
        return hasPid && Files.LinkTarget($"/proc/{pid}/exe") is not null ? pid : null;
    }
}
