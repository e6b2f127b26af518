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
    public static Ownership Unknown { get; } =
        new([], "a rule needs its attributes, which are read once it is authorized and configured");

    /// <summary>An attribute that a rule needs failed to read.</summary>
    public bool IsProvisional { get; init; }
}

/// <summary>Says whose a device is. It reads nothing, and knows nothing of which VMs are running.</summary>
internal sealed class Matcher
{
    private readonly ILookup<UsbPort?, Override> _overridesByPort;
    private readonly Indexes _indexes;

    public Matcher(Configuration config, Topology topology, Intent? intent = null)
        : this(new Indexes(config, topology), intent ?? Intent.None) { }

    private Matcher(Indexes indexes, Intent intent)
    {
        _indexes = indexes;
        Intent = intent;
        InForce = intent.ByHand with { Ports = [.. intent.ByHand.Ports, .. OverridesFor(intent)] };
        _overridesByPort = InForce.Ports.ToLookup(manual => Topology.Resolve(manual.Port).Port);
    }

    public Configuration Config => _indexes.Config;

    public Topology Topology => _indexes.Topology;

    public Intent Intent { get; }

    /// <summary>The moves by hand, and the switch's position as an override on each of its other sockets.</summary>
    public Overrides InForce { get; }

    /// <summary>Those of <c>switch.ports</c> whose controller is there.</summary>
    public IReadOnlyList<UsbPort> SwitchPorts => _indexes.SwitchPorts;

    public Matcher With(Intent intent) => new(_indexes, intent);

    /// <param name="last">Is returned as it is if it still holds.</param>
    public Wanted WantedOn(UsbPort port, UsbDevice? device, Wanted last)
    {
        if (last.Matcher == this && ReferenceEquals(last.Device, device))
        {
            return last;
        }

        var listing = last.Matcher == this ? last.Listing : OwnerOfEmpty(port).Vms;
        return device is null
            ? Wanted.Nothing with
            {
                Matcher = this,
                Listing = listing,
            }
            : new Wanted(
                this,
                device,
                OwnerOf(device),
                listing,
                device.StaysPut ? MayKeep(device) : [],
                IsSwitched(port)
            );
    }

    /// <summary>The VMs that still make a claim to a disk, however weak. Only a move by hand takes it from one of these.</summary>
    public List<VmConfig> MayKeep(UsbDevice disk)
    {
        if (OverrideOf(disk.Port) is { IsOfSwitch: false })
        {
            return [.. OwnerOf(disk.Port, disk).Vms];
        }

        var claiming = IsSwitched(disk.Port) ? Config.Vms : Bidders(disk.Port, disk).DistinctBy(vm => vm.Name);
        return [.. claiming.Where(vm => !InForce.DetachedVms.Contains(vm.Name) && Exclusion(vm, disk) is null)];
    }

    public bool LetsKeep(UsbDevice disk, VmEndpoint vm)
    {
        var ownership = OwnerOf(disk);
        return ownership == Ownership.Unknown
            || ownership.Vms.Concat(MayKeep(disk)).Any(keeper => keeper.Endpoint == vm);
    }

    public bool IsSwitched(UsbPort port) =>
        SwitchPorts.Count > 0 && Topology.Covering(port).Exists(SwitchPorts.Contains);

    public Override? OverrideOf(UsbPort port) =>
        Topology.Covering(port).SelectMany(covering => _overridesByPort[covering]).FirstOrDefault();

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

        List<Quirk> quirks = [.. vm.Quirks.Where(quirk => quirk.Rule.Matches(device, Topology))];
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

    /// <summary>Where the VM's <c>ports</c> first names this very socket, counted from 1.</summary>
    public int? PositionOf(UsbPort port, VmConfig vm)
    {
        UsbPort?[] halves = [port, Topology.OtherHalf(port) ?? port];
        var listings = halves.SelectMany(half => _indexes.Listings[half]).Where(listing => listing.Vm.Name == vm.Name);
        return listings.Min(listing => (int?)listing.Position);
    }

    private IEnumerable<Override> OverridesFor(Intent intent)
    {
        if (intent.Switch is not { } position)
        {
            return [];
        }

        var byHand = intent.ByHand.Ports.Select(manual => Topology.Resolve(manual.Port).Port).OfType<UsbPort>();
        var taken = byHand.Select(Topology.SocketOf).ToHashSet();
        var ports = SwitchPorts.Where(port => !taken.Contains(Topology.SocketOf(port)));
        return ports.Select(port => new Override(Topology.StableNameOf(port), position.Vm) { IsOfSwitch = true });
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
        if (Config.Find(manual.Vm) is not { } vm)
        {
            return new Ownership([], rule);
        }

        return Exclusion(vm, device) ?? new Ownership([vm], rule);
    }

    private Ownership? ByDeviceRule(UsbDevice? device)
    {
        return Among(
            Matching(_indexes.Devices, device)
                .Select(entry => new Bid(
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
        if (!_indexes.HasAttributes)
        {
            return null;
        }

        var manual = OverrideOf(device.Port);
        List<string?> bidders = manual is null ? [.. Bidders(device.Port, device).Select(vm => vm.Name)] : [manual.Vm];
        var exclusions = _indexes.Exclusions.Fitting(device).Where(entry => bidders.Contains(entry.Vm.Name));
        var deciding = exclusions
            .Concat(manual is null ? _indexes.Devices.Fitting(device) : [])
            .Select(entry => entry.Rule);
        foreach (string name in deciding.SelectMany(rule => rule.AttributeNames))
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
        var rules = vm
            .Quirks.Select(quirk => quirk.Rule)
            .Where(rule => rule.AttributeNames.Any() && rule.Fits(device, Topology));
        return rules.SelectMany(rule => rule.AttributeNames).Any(name => !device.Attributes.ContainsKey(name));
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
            return new Ownership(
                [],
                $"{admitted[0].Vm.Name} was detached by hand; 'hotplugger reset --vm {admitted[0].Vm.Name}' ends that"
            );
        }

        return new Ownership(
            [.. standing.Select(bid => bid.Vm)],
            string.Join(", then ", standing.Select(bid => bid.Rule))
        );
    }

    private Ownership? Exclusion(VmConfig vm, UsbDevice? device)
    {
        var rule =
            vm.Exclude.Count == 0
                ? null
                : Matching(_indexes.Exclusions, device).Find(entry => entry.Vm.Name == vm.Name).Rule;
        return rule is null ? null : new Ownership([], $"{vm.Name} excludes the device on line {rule.Place.Line}");
    }

    private List<(VmConfig Vm, Rule Rule)> Matching(RuleIndex rules, UsbDevice? device) =>
        rules.Fitting(device).FindAll(entry => device is not null && entry.Rule.Matches(device, Topology));

    /// <summary>Strongest first.</summary>
    private IEnumerable<IEnumerable<Listing>> ListingsCovering(UsbPort port) =>
        Topology.Covering(port).Select(covering => _indexes.Listings[covering]);

    /// <summary>Every VM that the config gives the device to, before exclusions.</summary>
    private IEnumerable<VmConfig> Bidders(UsbPort port, UsbDevice? device)
    {
        var byRule = Matching(_indexes.Devices, device).Select(entry => entry.Vm);
        return byRule.Concat(ListingsCovering(port).SelectMany(listings => listings).Select(listing => listing.Vm));
    }

    /// <summary>All that does not depend on the intent.</summary>
    private sealed class Indexes(Configuration config, Topology topology)
    {
        public Configuration Config => config;

        public Topology Topology => topology;

        public RuleIndex Devices { get; } = new(config, vm => vm.Devices, topology);

        public RuleIndex Exclusions { get; } = new(config, vm => vm.Exclude, topology);

        public bool HasAttributes { get; } = config.AttributeNames().Any();

        public ILookup<UsbPort?, Listing> Listings { get; } =
            config
                .Vms.SelectMany(vm => vm.Ports.Select((entry, index) => new Listing(vm, entry, index + 1)))
                .ToLookup(listing => topology.Resolve(listing.Entry.Name).Port);

        public IReadOnlyList<UsbPort> SwitchPorts { get; } =
        [
            .. (config.Switch?.Ports ?? [])
                .Select(entry => topology.Resolve(entry.Name).Port)
                .OfType<UsbPort>()
                .Distinct(),
        ];
    }

    private sealed record Listing(VmConfig Vm, PortEntry Entry, int Position);

    private sealed record Bid(VmConfig Vm, string Rule);
}
