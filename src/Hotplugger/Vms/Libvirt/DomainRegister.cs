namespace Hotplugger.Vms.Libvirt;

/// <summary>Which VM has each domain, as a config could name one twice: by name and by UUID.</summary>
internal sealed class DomainRegister
{
    private readonly Lock _gate = new();
    private readonly List<Entry> _entries = [];

    /// <summary>Returns whether the VM is the first that names the domain.</summary>
    /// <param name="freed">Is called when a VM that came before it gives the domain up.</param>
    public bool Enter(LibvirtVm vm, LibvirtPlace place, Guid domain, Action freed)
    {
        lock (_gate)
        {
            var own = _entries.Find(entry => entry.Vm == vm);
            if (own?.Domain != domain)
            {
                Leave(vm);
                _entries.Add(new Entry(vm, place, domain, freed));
            }

            return _entries.Find(entry => entry.Place == place && entry.Domain == domain)?.Vm == vm;
        }
    }

    public void Leave(LibvirtVm vm)
    {
        lock (_gate)
        {
            if (_entries.Find(entry => entry.Vm == vm) is { } own)
            {
                _entries.Remove(own);
                _entries.Find(entry => entry.Domain == own.Domain)?.Freed();
            }
        }
    }

    private sealed record Entry(LibvirtVm Vm, LibvirtPlace Place, Guid Domain, Action Freed);
}
