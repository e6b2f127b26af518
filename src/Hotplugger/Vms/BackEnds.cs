using Hotplugger.Usb;
using Hotplugger.Vms.Libvirt;
using Hotplugger.Vms.Qmp;

namespace Hotplugger.Vms;

/// <summary>The one place that knows which kinds of VM there are.</summary>
internal static class BackEnds
{
    public static VmFactory Factory(Sysfs sysfs, TimeProvider time)
    {
        var libvirt = new Lazy<LibvirtService>(() => new LibvirtService(time));
        return (endpoint, changed) => endpoint.Domain is { } domain
            ? new LibvirtVm(domain, libvirt.Value, time, changed)
            : new QmpVm(endpoint.ToString(), sysfs, time, changed);
    }
}
