using Hotplugger.Linux;

namespace Hotplugger.Vms.Libvirt;

/// <summary>Asks the kernel about a domain's QEMU, for what libvirt cannot tell.</summary>
internal static class DomainProcess
{
    /// <summary>Domains run on while libvirt is stopped.</summary>
    /// <param name="domain">A name or a UUID.</param>
    public static bool IsAlive(LibvirtPlace place, string domain)
    {
        var pidFiles = Files.Names(place.DomainsFolder).Where(file => Path.GetExtension(file) == ".pid");
        var names = pidFiles.Select(file => Path.GetFileNameWithoutExtension(file));
        return names.Any(name => (name == domain || HasUuid(place, name, domain)) && Pid(place, name) is not null);
    }

    /// <summary>Null if it does not run, or we may not look at it.</summary>
    public static int? Pid(LibvirtPlace place, string name)
    {
        bool hasPid = int.TryParse(Files.ReadText($"{place.DomainsFolder}/{name}.pid"), out int pid);
        return hasPid && Files.LinkTarget($"/proc/{pid}/exe") is not null ? pid : null;
    }

    private static bool HasUuid(LibvirtPlace place, string name, string uuid)
    {
        string state = Files.ReadText($"{place.DomainsFolder}/{name}.xml") ?? "";
        return state.Contains($"<uuid>{uuid}</uuid>", StringComparison.OrdinalIgnoreCase);
    }
}
