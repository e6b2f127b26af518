using Hotplugger.Usb.Naming;

namespace Hotplugger.Config;

internal sealed record Configuration(IReadOnlyList<VmConfig> Vms, SwitchConfig? Switch = null)
{
    public const string DefaultPath = "/etc/hotplugger/config.yaml";

    public static Configuration Empty { get; } = new([]);

    /// <summary>Those of the VMs, and of the switch.</summary>
    public IEnumerable<PortEntry> PortEntries => Vms.SelectMany(vm => vm.Ports).Concat(Switch?.Ports ?? []);

    /// <summary>Where the switch goes, in order. Empty if there is none.</summary>
    public IReadOnlyList<string> SwitchOrder => Switch?.OrderAmong(Vms) ?? [];

    /// <summary>How many devices the VM is meant to have, with one for each entry that can bring it any.</summary>
    public int SlotsOf(VmConfig vm)
    {
        var switched = SwitchOrder.Contains(vm.Name) ? Switch?.Ports : null;
        return vm.Ports.Concat(switched ?? []).DistinctBy(entry => entry.Name).Count() + vm.Devices.Count;
    }

    public VmConfig? Find(string? name) => Vms.FirstOrDefault(vm => vm.Name == name);

    /// <summary>By its name here, or else by its libvirt domain or Proxmox id, if that fits one VM alone.</summary>
    public VmConfig? FindByAnyName(string name)
    {
        List<VmConfig> others = [.. Vms.Where(vm => (vm.Endpoint.Domain ?? vm.Endpoint.ProxmoxId?.ToString()) == name)];
        return Find(name) ?? (others is [var only] ? only : null);
    }

    /// <summary>The sysfs attributes that its rules need.</summary>
    public IEnumerable<string> AttributeNames()
    {
        var rules = Vms.SelectMany(vm => vm.Rules);
        return rules.SelectMany(rule => rule.AttributeNames).Distinct();
    }
}

/// <summary>How a VM is reached. This, not its name, is what makes it the same VM after a reload.</summary>
/// <param name="Domain">A libvirt domain's name or UUID, if there is no socket.</param>
internal sealed record VmEndpoint(string? Socket, string? Domain = null)
{
    /// <summary>The account whose own libvirt has the <see cref="Domain"/>. Null for the system's libvirt.</summary>
    public string? Session { get; init; }

    /// <summary>Where that libvirt listens, if not in the usual place.</summary>
    public string? LibvirtSocket { get; init; }

    public int? ProxmoxId { get; init; }

    public static VmEndpoint OfProxmox(int id) => new(Socket: null) { ProxmoxId = id };

    public static VmEndpoint OfLibvirt(string domain, string? session = null) =>
        new(null, domain) { Session = session };

    public override string ToString()
    {
        if (ProxmoxId is { } id)
        {
            return $"proxmox:{id}";
        }

        string domain = Session is null ? $"libvirt:{Domain}" : $"libvirt:{Session}/{Domain}";
        return Socket ?? (LibvirtSocket is null ? domain : $"{domain}@{LibvirtSocket}");
    }
}

/// <summary>When host drivers are kept off a VM's ports.</summary>
internal enum Reserve
{
    Running,
    Never,
    Always,
}

/// <summary>Whether a guest's reset reaches the device.</summary>
internal enum GuestReset
{
    Uninitialized,
    Off,
    On,
}

internal sealed record PortEntry(PortName Name, Place Place);

/// <summary>Settings for the devices that a rule matches. One that is null is left to later quirks, and to the VM.</summary>
internal sealed record Quirk(Rule Rule, GuestReset? GuestReset, TimeSpan? Delay, bool? TakeBusy);

internal sealed record VmConfig(string Name, VmEndpoint Endpoint)
{
    public string? User { get; init; }

    public IReadOnlyList<PortEntry> Ports { get; init; } = [];

    public IReadOnlyList<Rule> Devices { get; init; } = [];

    public IReadOnlyList<Rule> Exclude { get; init; } = [];

    /// <summary>They claim nothing. Each must be met by an attached device while the VM runs.</summary>
    public IReadOnlyList<Rule> Required { get; init; } = [];

    public IReadOnlyList<string> Hubs { get; init; } = [];

    public TimeSpan Delay { get; init; }

    public Reserve Reserve { get; init; }

    public bool TakeBusy { get; init; }

    public GuestReset GuestReset { get; init; }

    public IReadOnlyList<Quirk> Quirks { get; init; } = [];

    public bool ColdPlug { get; init; }

    public bool MustRun { get; init; }

    public IEnumerable<Rule> Rules => [.. Devices, .. Exclude, .. Required, .. Quirks.Select(quirk => quirk.Rule)];
}
