using Hotplugger.Config;
using Hotplugger.Linux;
using Hotplugger.Usb;
using Hotplugger.Vms.Libvirt;
using Hotplugger.Vms.Qmp;

namespace Hotplugger.Vms;

/// <summary>The one place that knows which kinds of VM there are.</summary>
internal static class BackEnds
{
    /// <summary>A VM of this name that a manager on this host has.</summary>
    public static VmEndpoint? FindOnHost(string name)
    {
        string[] folders = ["/etc/libvirt/qemu", LibvirtPlace.System.DomainsFolder];
        return folders.Any(folder => Files.Names(folder).Contains($"{name}.xml")) ? new VmEndpoint(null, name) : null;
    }

    public static VmFactory Factory(Sysfs sysfs, TimeProvider time)
    {
        var domains = new DomainRegister();
        return Create;

        IVm Create(VmEndpoint endpoint, Action changed)
        {
            if (endpoint.Domain is { } domain)
            {
                return new LibvirtVm(domain, LibvirtPlace.System, domains, time, changed);
            }

            return new QmpVm(endpoint.ToString(), sysfs, time, changed);
        }
    }
}
