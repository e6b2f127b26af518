using Hotplugger.Linux;

namespace Hotplugger.Vms.Libvirt;

/// <summary>Asks the kernel about a domain's QEMU, for the two things that libvirt cannot tell.</summary>
internal static class DomainProcess
{
    /// <summary>Domains run on while libvirt is stopped.</summary>
    /// <param name="domain">A name or a UUID.</param>
    public static bool IsAlive(string libvirtFolder, string domain) =>
        Files.Names($"{libvirtFolder}/qemu").Where(file => file.EndsWith(".pid", StringComparison.Ordinal)).Select(file => file[..^4])
            .Where(name => name == domain || Files.ReadText($"{libvirtFolder}/qemu/{name}.xml")?.Contains($"<uuid>{domain}</uuid>", StringComparison.OrdinalIgnoreCase) == true)
            .Any(name => Pid(libvirtFolder, name) is { } pid && Files.LinkTarget($"/proc/{pid}/exe") is not null);

    /// <summary>
    /// The files that its QEMU has open, or null if we may not know. After a restore, libvirt goes on
    /// listing a device that QEMU has closed.
    /// </summary>
    public static HashSet<string?>? OpenFiles(string libvirtFolder, string name) =>
        Pid(libvirtFolder, name) is { } pid && Files.LinkTarget($"/proc/{pid}/exe") is not null
            ? [.. Files.Names($"/proc/{pid}/fd").Select(number => Files.LinkTarget($"/proc/{pid}/fd/{number}"))]
            : null;

    private static int? Pid(string libvirtFolder, string name) => int.TryParse(Files.ReadText($"{libvirtFolder}/qemu/{name}.pid"), out int pid) ? pid : null;
}
