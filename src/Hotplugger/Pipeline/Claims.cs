using Hotplugger.Config;
using Hotplugger.Usb;

namespace Hotplugger.Pipeline;

/// <param name="Vms">Those that make the strongest claim, in the file's order. None: it stays with the host.</param>
/// <param name="Rule">What decided this, in words.</param>
/// <param name="IsProvisional">An attribute that a rule needs could not be read.</param>
internal sealed record Claim(IReadOnlyList<VmConfig> Vms, string Rule, bool IsProvisional = false)
{
    public static Claim None { get; } = new([], "no VM lists this port; 'hotplugger monitor --assign VM' gives it to one");

    public static Claim Hub { get; } = new([], "hubs stay with the host; what hangs on them is passed");
}

/// <summary>Says who wants a device. It knows nothing of which VMs are running.</summary>
internal sealed class Claims
{
    private readonly Topology _topology;
    private readonly Overrides _overrides;
    private readonly ILookup<UsbPort?, Bid> _byHand, _byPort;
    private readonly List<(VmConfig Vm, Rule Rule)> _rules;

    public Claims(Configuration config, Topology topology, Overrides? overrides = null)
    {
        (_topology, _overrides) = (topology, overrides ?? Overrides.None);
        _rules = [.. config.Vms.SelectMany(vm => vm.Devices, (vm, rule) => (vm, rule))];
        _byPort = config.Vms.SelectMany(vm => vm.Ports.Index(), (vm, one) => (vm, entry: one.Item, one.Index)).ToLookup(
            listed => topology.Resolve(listed.entry.Name).Port,
            listed => new Bid(listed.vm, $"{listed.vm.Name} lists {listed.entry.Name} on line {listed.entry.Place.Line}", listed.Index + 1));
        // An override for a VM that has left the config means nothing until the VM is back.
        _byHand = _overrides.Ports.Select(entry => (entry, Vm: config.Vms.FirstOrDefault(vm => vm.Name == entry.Vm))).Where(one => one.Vm?.Name == one.entry.Vm).ToLookup(
            one => topology.Resolve(one.entry.Port).Port,
            one => new Bid(one.Vm, $"given to {one.entry.Vm ?? "the host"} by hand; 'hotplugger reset {one.entry.Port}' ends that"));
    }

    public Claim Of(UsbDevice device) => device.IsHub ? Claim.Hub : Decide(device.Port, device);

    /// <summary>For a device that no rule matches.</summary>
    public Claim OfEmpty(UsbPort port) => Decide(port, null);

    /// <summary>The VMs whose <c>ports</c> has the deepest entry for the port, whatever overrides say.</summary>
    public IEnumerable<VmConfig> Listing(UsbPort port) =>
        _topology.Covering(port).Select(covering => _byPort[covering]).FirstOrDefault(bids => bids.Any())?.Select(bid => bid.Vm).OfType<VmConfig>() ?? [];

    /// <summary>Where the VM's <c>ports</c> first names this very socket, counted from 1.</summary>
    public int? PositionOf(UsbPort port, VmConfig vm) =>
        _topology.Covering(port).Where(half => half.Depth == port.Depth).SelectMany(half => _byPort[half]).Where(bid => bid.Vm?.Name == vm.Name).Min(bid => bid.Position);

    private Claim Decide(UsbPort port, UsbDevice? device)
    {
        var covering = _topology.Covering(port).ToList();
        string? unreadable = null, exclusion = null;

        var claim = covering.SelectMany(one => _byHand[one]).FirstOrDefault() is { } byHand
            ? Admitted([byHand]) is [_] ? new([.. new[] { byHand.Vm }.OfType<VmConfig>()], byHand.Rule) : null
            : covering.Select(one => _byPort[one])
                .Prepend(_rules.Where(entry => Matches(entry.Rule)).Select(entry => new Bid(entry.Vm, $"{entry.Vm.Name} claims the device on line {entry.Rule.Place.Line}")))
                .Select(Admitted).Where(bids => bids.Count > 0).Select(WithoutDetached).FirstOrDefault();
        return unreadable is not null ? new([], $"a rule needs {unreadable}; it stays with the host until that can be read", IsProvisional: true)
            : claim ?? (exclusion is null ? Claim.None : new([], exclusion));

        // A VM makes no claim at all to a device that it excludes.
        List<Bid> Admitted(IEnumerable<Bid> bids) => [.. bids.DistinctBy(bid => bid.Vm?.Name).Where(bid =>
        {
            if (bid.Vm?.Exclude.FirstOrDefault(Matches) is not { } rule) return true;
            exclusion ??= $"{bid.Vm.Name} excludes the device on line {rule.Place.Line}";
            return false;
        })];

        bool Matches(Rule rule) => device is not null && rule.Fits(device, _topology) && rule.Attributes.All(attribute =>
        {
            string? value = _topology.Tree.Attribute(port, attribute.Name, out string? problem);
            unreadable ??= problem;
            return value is not null && Glob.Matches(attribute.Value, value);
        });
    }

    private Claim WithoutDetached(List<Bid> bids) =>
        bids.FindAll(bid => !_overrides.DetachedVms.Contains(bid.Vm?.Name)) is [_, ..] left
            ? new([.. left.Select(bid => bid.Vm).OfType<VmConfig>()], string.Join(", then ", left.Select(bid => bid.Rule)))
            : new([], $"{bids[0].Vm?.Name} was detached by hand; 'hotplugger reset' ends that");

    /// <param name="Vm">Null for the host.</param>
    private sealed record Bid(VmConfig? Vm, string Rule, int? Position = null);
}
