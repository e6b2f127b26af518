using Hotplugger.Linux;

namespace Hotplugger.Vms.Libvirt;

/// <summary>Asks the kernel about a domain's QEMU, for what libvirt cannot tell.</summary>
internal static class DomainProcess
{
    /// <summary>Domains run on while libvirt is stopped.</summary>
    /// <param name="domain">A name or a UUID.</param>
    public static bool IsAlive(LibvirtPlace place, string domain)
    {
        const int MaxDomains = 1000;
        if (Pid(place, domain) is not null)
        {
            return true;
        }

        var files = Guid.TryParse(domain, out _) ? Files.Names(place.DomainsFolder) : [];
        var pidFiles = files.Where(file => Path.GetExtension(file) == ".pid").Take(MaxDomains);
        var names = pidFiles.Select(file => Path.GetFileNameWithoutExtension(file));
        return names.Any(name => HasUuid(place, name, domain) && Pid(place, name) is not null);
    }

    public static string PidFile(LibvirtPlace place, string name) => $"{place.DomainsFolder}/{name}.pid";

    /// <summary>Null if it does not run, or we may not look at it.</summary>
    public static int? Pid(LibvirtPlace place, string name)
    {
        if (
            !int.TryParse(Read(place, PidFile(place, name)), out int pid)
            || Files.LinkTarget($"/proc/{pid}/exe") is null
        )
        {
            return null;
        }

        // A session could name anyone's process.
        return place.SessionUser is null || place.SessionUser == Processes.UserOf(pid) ? pid : null;
    }

    private static bool HasUuid(LibvirtPlace place, string name, string uuid)
    {
        string state = Read(place, $"{place.DomainsFolder}/{name}.xml") ?? "";
        return state.Contains($"<uuid>{uuid}</uuid>", StringComparison.OrdinalIgnoreCase);
    }

    private static string? Read(LibvirtPlace place, string path) =>
        place.SessionUser is { } user ? Files.ReadStartOfOwned(path, user) : Files.ReadText(path);
}
