using Hotplugger.Config;
using Hotplugger.Usb;
using Hotplugger.Usb.Wiring;

namespace Hotplugger.Pipeline.Matching;

/// <summary>Whose a device is.</summary>
/// <param name="Vms">Its owners, in the file's order. With none, it stays with the host.</param>
/// <param name="Rule">What decided this, in words.</param>
internal sealed record Ownership(IReadOnlyList<VmConfig> Vms, string Rule)
{
    public static Ownership None { get; } =
        new([], "no VM lists this port; 'hotplugger assign VM PORT' gives it to one");

    public static Ownership Switched { get; } = new([], "the switch is at the host; 'hotplugger switch' moves it on");

    public static Ownership Hub { get; } = new([], "hubs stay with the host; what hangs on them is passed");

    /// <summary>A rule needs an attribute that has yet to be read, as just after a reload.</summary>
    public static Ownership Unknown { get; } = new([], "its attributes are being read");

    /// <summary>An attribute that a rule needs failed to read.</summary>
    public bool IsProvisional { get; init; }
}

/// <summary>Says whose a device is. It reads nothing, and knows nothing of which VMs are running.</summary>
internal sealed class Matcher
{
    private readonly Configuration _config;
    private readonly Topology _topology;
    private readonly ILookup<UsbPort?, Override> _overridesByPort;
    private readonly ILookup<UsbPort?, Listing> _listingsByPort;
    private readonly List<(VmConfig Vm, Rule Rule)> _deviceRules;
    private ILookup<string, UsbPort>? _portsByVm;

    public Matcher(Configuration config, Topology topology, Intent? intent = null)
    {
        _config = config;
        _topology = topology;
        _deviceRules = [.. config.Vms.SelectMany(vm => vm.Devices, (vm, rule) => (vm, rule))];

        var listings = config.Vms.SelectMany(vm =>
            vm.Ports.Select((entry, index) => new Listing(vm, entry, index + 1))
        );
        _listingsByPort = listings.ToLookup(listing => topology.Resolve(listing.Entry.Name).Port);

        var switched = (config.Switch?.Ports ?? []).Select(entry => topology.Resolve(entry.Name).Port);
        SwitchPorts = [.. switched.OfType<UsbPort>().Distinct()];

        intent ??= Intent.None;

        InForce = intent.ByHand with { Ports = [.. intent.ByHand.Ports, .. OverridesFor(intent)] };
        _overridesByPort = InForce.Ports.ToLookup(manual => topology.Resolve(manual.Port).Port);
    }

    /// <summary>The moves by hand, and the switch's position as an override on each of its other sockets.</summary>
    public Overrides InForce { get; }

    /// <summary>Those of <c>switch.ports</c> whose controller is there.</summary>
    public IReadOnlyList<UsbPort> SwitchPorts { get; }

    public bool IsSwitched(UsbPort port) =>
        SwitchPorts.Count > 0 && _topology.Covering(port).Exists(SwitchPorts.Contains);

    public Override? OverrideOf(UsbPort port) =>
        _topology.Covering(port).SelectMany(covering => _overridesByPort[covering]).FirstOrDefault();

    public Ownership OwnerOf(UsbDevice device)
    {
        if (device.IsHub)
        {
            return Ownership.Hub;
        }

        var ownership = ByMissingAttribute(device) ?? OwnerOf(device.Port, device);
        return ownership.Vms.Any(vm => AwaitsAttributesForQuirks(device, vm)) ? Ownership.Unknown : ownership;
    }

    /// <summary>The VM's settings, with those that its quirks give this device. The first that sets a key decides it.</summary>
    public VmConfig SettingsFor(UsbDevice device, VmConfig vm)
    {
        if (vm.Quirks.Count == 0)
        {
            return vm;
        }

        List<Quirk> quirks = [.. vm.Quirks.Where(quirk => Matches(quirk.Rule, device))];
        return vm with
        {
            GuestReset = quirks.Find(quirk => quirk.GuestReset is not null)?.GuestReset ?? vm.GuestReset,
            Delay = quirks.Find(quirk => quirk.Delay is not null)?.Delay ?? vm.Delay,
            TakeBusy = quirks.Find(quirk => quirk.TakeBusy is not null)?.TakeBusy ?? vm.TakeBusy,
        };
    }

    /// <summary>For a device that no rule matches.</summary>
    public Ownership OwnerOfEmpty(UsbPort port) => OwnerOf(port, null);

    /// <summary>The VMs whose <c>ports</c> has the deepest entry for the port, whatever overrides say.</summary>
    public IEnumerable<VmConfig> VmsListing(UsbPort port)
    {
        var deepest = ListingsCovering(port).FirstOrDefault(listings => listings.Any()) ?? [];
        return deepest.Select(listing => listing.Vm);
    }

    /// <summary>Every port that exists now for which the VM is among <see cref="VmsListing"/>.</summary>
    public IEnumerable<UsbPort> PortsListedBy(VmConfig vm)
    {
        _portsByVm ??= _topology
            .Ports.SelectMany(VmsListing, (port, owner) => (port, owner))
            .ToLookup(pair => pair.owner.Name, pair => pair.port);
        return _portsByVm[vm.Name];
    }

    /// <summary>Where the VM's <c>ports</c> first names this very socket, counted from 1.</summary>
    public int? PositionOf(UsbPort port, VmConfig vm)
    {
        UsbPort?[] halves = [port, _topology.OtherHalf(port) ?? port];
        var listings = halves.SelectMany(half => _listingsByPort[half]).Where(listing => listing.Vm.Name == vm.Name);
        return listings.Min(listing => (int?)listing.Position);
    }

    private IEnumerable<Override> OverridesFor(Intent intent)
    {
        if (intent.Switch is not { } position)
        {
            return [];
        }

        var byHand = intent.ByHand.Ports.Select(manual => _topology.Resolve(manual.Port).Port).OfType<UsbPort>();
        var taken = byHand.Select(_topology.SocketOf).ToHashSet();
        var ports = SwitchPorts.Where(port => !taken.Contains(_topology.SocketOf(port)));
        return ports.Select(port => new Override(_topology.StableNameOf(port), position.Vm) { IsOfSwitch = true });
    }

    /// <summary>An override comes first, then a <c>devices</c> rule, then the deepest <c>ports</c> entry.</summary>
    private Ownership OwnerOf(UsbPort port, UsbDevice? device) =>
        ByOverride(port, device) ?? ByDeviceRule(device) ?? ByDeepestPort(port, device) ?? ByNobody(port, device);

    private Ownership? ByOverride(UsbPort port, UsbDevice? device)
    {
        if (OverrideOf(port) is not { } manual)
        {
            return null;
        }

        string owner = manual.Vm ?? "the host";
        string rule = manual.IsOfSwitch
            ? $"the switch is at {owner}; 'hotplugger switch' moves it on"
            : $"given to {owner} by hand; 'hotplugger reset {manual.Port}' ends that";
        if (_config.Find(manual.Vm) is not { } vm)
        {
            return new Ownership([], rule);
        }

        return Exclusion(vm, device) ?? new Ownership([vm], rule);
    }

    private Ownership? ByDeviceRule(UsbDevice? device)
    {
        var matching = _deviceRules.Where(entry => Matches(entry.Rule, device));
        return Among(
            matching.Select(entry => new Bid(
                entry.Vm,
                $"{entry.Vm.Name} claims the device on line {entry.Rule.Place.Line}"
            )),
            device
        );
    }

    private Ownership? ByDeepestPort(UsbPort port, UsbDevice? device)
    {
        foreach (var listings in ListingsCovering(port))
        {
            var bids = listings.Select(listing => new Bid(
                listing.Vm,
                $"{listing.Vm.Name} lists {listing.Entry.Name} on line {listing.Entry.Place.Line}"
            ));
            if (Among(bids, device) is { } ownership)
            {
                return ownership;
            }
        }

        return null;
    }

    private Ownership ByNobody(UsbPort port, UsbDevice? device)
    {
        var exclusions = Bidders(port, device).Select(vm => Exclusion(vm, device));
        var otherwise = IsSwitched(port) ? Ownership.Switched : Ownership.None;
        return exclusions.FirstOrDefault(exclusion => exclusion is not null) ?? otherwise;
    }

    /// <summary>An exclusion could depend on the attribute, so without it no VM gets the device.</summary>
    private Ownership? ByMissingAttribute(UsbDevice device)
    {
        var manual = OverrideOf(device.Port);
        var rules = manual is null
            ? _deviceRules.Select(entry => entry.Rule).Concat(Bidders(device.Port, device).SelectMany(vm => vm.Exclude))
            : _config.Find(manual.Vm)?.Exclude ?? [];
        var deciding = rules.Where(rule => rule.Attributes.Count > 0 && rule.Fits(device, _topology));
        foreach (var (name, _) in deciding.SelectMany(rule => rule.Attributes))
        {
            if (!device.Attributes.TryGetValue(name, out var attribute))
            {
                return Ownership.Unknown;
            }

            if (attribute.Problem is { } problem)
            {
                return new Ownership([], $"a rule needs {problem}; it stays with the host until that can be read")
                {
                    IsProvisional = true,
                };
            }
        }

        return null;
    }

    /// <summary>One that has failed to read only keeps the quirk from matching, as a quirk decides no owner.</summary>
    private bool AwaitsAttributesForQuirks(UsbDevice device, VmConfig vm)
    {
        var rules = vm.Quirks.Select(quirk => quirk.Rule).Where(rule => rule.Fits(device, _topology));
        return rules.SelectMany(rule => rule.Attributes).Any(wanted => !device.Attributes.ContainsKey(wanted.Name));
    }

    /// <summary>Null if no bid is left, as a VM makes none for a device that it excludes.</summary>
    private Ownership? Among(IEnumerable<Bid> bids, UsbDevice? device)
    {
        List<Bid> admitted = [.. bids.DistinctBy(bid => bid.Vm.Name).Where(bid => Exclusion(bid.Vm, device) is null)];
        if (admitted.Count == 0)
        {
            return null;
        }

        var standing = admitted.FindAll(bid => !InForce.DetachedVms.Contains(bid.Vm.Name));
        if (standing.Count == 0)
        {
            return new Ownership([], $"{admitted[0].Vm.Name} was detached by hand; 'hotplugger reset' ends that");
        }

        return new Ownership(
            [.. standing.Select(bid => bid.Vm)],
            string.Join(", then ", standing.Select(bid => bid.Rule))
        );
    }

    private Ownership? Exclusion(VmConfig vm, UsbDevice? device)
    {
        var rule = vm.Exclude.FirstOrDefault(one => Matches(one, device));
        return rule is null ? null : new Ownership([], $"{vm.Name} excludes the device on line {rule.Place.Line}");
    }

    private bool Matches(Rule rule, UsbDevice? device) => device is not null && rule.Matches(device, _topology);

    /// <summary>Strongest first.</summary>
    private IEnumerable<IEnumerable<Listing>> ListingsCovering(UsbPort port) =>
        _topology.Covering(port).Select(covering => _listingsByPort[covering]);

    /// <summary>Every VM that the config gives the device to, before exclusions.</summary>
    private IEnumerable<VmConfig> Bidders(UsbPort port, UsbDevice? device)
    {
        var byRule = _deviceRules.Where(entry => Matches(entry.Rule, device)).Select(entry => entry.Vm);
        return byRule.Concat(ListingsCovering(port).SelectMany(listings => listings).Select(listing => listing.Vm));
    }

    private sealed record Listing(VmConfig Vm, PortEntry Entry, int Position);

    private sealed record Bid(VmConfig Vm, string Rule);
}
