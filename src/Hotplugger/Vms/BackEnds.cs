using Hotplugger.Config;
using Hotplugger.Linux;
using Hotplugger.Usb;
using Hotplugger.Vms.Libvirt;
using Hotplugger.Vms.Proxmox;
using Hotplugger.Vms.Qmp;

namespace Hotplugger.Vms;

/// <summary>The one place that knows which kinds of VM there are.</summary>
internal static class BackEnds
{
    /// <summary>A VM of this name that a manager on this host has.</summary>
    public static VmEndpoint? FindOnHost(string name)
    {
        if (DomainsOnHost().Contains(name))
        {
            return VmEndpoint.OfLibvirt(name);
        }

        return ProxmoxConfig.FindId(name) is { } id ? VmEndpoint.OfProxmox(id) : null;
    }

    /// <summary>The config's entry for a VM, by the name that it has there or the one that its manager gives it.</summary>
    public static VmConfig? FindEntry(Configuration config, string name)
    {
        if (config.Find(name) is { } entry)
        {
            return entry;
        }

        var onHost = FindOnHost(name);
        return config.Vms.FirstOrDefault(vm => vm.Endpoint == onHost) ?? config.FindByAnyName(name);
    }

    public static IEnumerable<string> NamesOnHost() => DomainsOnHost().Concat(ProxmoxConfig.Names());

    /// <param name="runFolder">The daemon's.</param>
    public static VmFactory Factory(
        Sysfs sysfs,
        NodeLoans loans,
        SpareEntries spares,
        string runFolder,
        TimeProvider time
    )
    {
        var domains = new DomainRegister();
        return Create;

        IVm Create(VmEndpoint endpoint, Action changed)
        {
            if (endpoint.ProxmoxId is { } id)
            {
                return new ProxmoxVm(id, sysfs, spares, runFolder, time, changed);
            }

            if (endpoint.Domain is not { } domain)
            {
                return new QmpVm(endpoint.ToString(), sysfs, loans, time, changed);
            }

            LibvirtVm DomainAt(LibvirtPlace place) =>
                new(domain, place with { OwnSocket = endpoint.LibvirtSocket }, domains, time, changed);

            return endpoint.Session is { } user
                ? new SessionVm(user, DomainAt, sysfs, loans)
                : DomainAt(LibvirtPlace.System);
        }
    }

    private static IEnumerable<string> DomainsOnHost()
    {
        string[] folders = ["/etc/libvirt/qemu", LibvirtPlace.System.DomainsFolder];
        var files = folders.SelectMany(Files.Names).Where(file => Path.GetExtension(file) == ".xml");
        return files.Select(file => Path.GetFileNameWithoutExtension(file));
    }
}
