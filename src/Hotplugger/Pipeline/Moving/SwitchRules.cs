using Hotplugger.Config;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Pipeline.Ports;
using Hotplugger.Usb;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline.Moving;

/// <summary>Says where the switch is, and where it goes. It touches nothing.</summary>
internal sealed class SwitchRules(Ledger ledger, SwitchState state, TimeSpan now)
{
    /// <summary>Nothing reads the keyboard in a paused VM, so no hotkey could fetch it. This outlasts a cold plug's pause.</summary>
    public static readonly TimeSpan LongestPause = TimeSpan.FromSeconds(8);

    private const string Host = SwitchConfig.Host;

    /// <summary>The socket that has the keyboard, or had it last.</summary>
    public UsbPort? Lead { get; } = FindLead(ledger, state.Lead);

    /// <summary>The VMs that would own the keyboard if the switch had no position.</summary>
    public List<KnownVm> Claimants =>
        field ??= OwnersOfLead(Scene.Matcher.With(new Intent(Scene.Matcher.Intent.ByHand)));

    /// <summary>The position of a switch that nobody has asked to the host. It passes over VMs that list its sockets and run.</summary>
    public SwitchPosition FallenBack =>
        new(
            Host,
            [.. Claimants.Where(vm => vm.Readiness is { IsUp: true } and not Readiness.Paused).Select(vm => vm.Name)]
        );

    private Scene Scene => ledger.Scene;

    private PortState? LeadPort => Lead is { } lead ? ledger.At(lead) : null;

    /// <summary>A hub and a disk do not show where the switch is.</summary>
    private Plugged? LeadDevice =>
        LeadPort?.Device is { Usb: { IsHub: false, StaysPut: false } } device ? device : null;

    /// <summary>The others of <c>between</c>, in the order in which they come after this place.</summary>
    public static List<string> PlacesAfter(string place, Configuration config)
    {
        List<string> order = [.. config.SwitchOrder];
        int next = order.IndexOf(place) + 1;
        return [.. order.Skip(next).Concat(order.Take(next)).Where(name => name != place)];
    }

    /// <summary>The VMs that come before the host when the switch moves on by itself. With no <c>between</c>, one could be a headless server.</summary>
    public static List<string> Heirs(string place, Configuration config) =>
        config.Switch?.Between.Count > 0 ? [.. PlacesAfter(place, config).TakeWhile(name => name != Host)] : [];

    /// <summary>
    /// That is its position, unless it has none or <c>attach</c> has split its sockets up: then it is where the
    /// keyboard goes. Null while that cannot be told.
    /// </summary>
    public string? Locate()
    {
        var position = Scene.Matcher.Intent.Switch;
        if (Lead is not { } lead)
        {
            bool hasFallenBack = position?.Passed is not null;
            return hasFallenBack ? Host : state.Place ?? position?.Place ?? Host;
        }

        bool hasDisk = LeadPort?.Device?.Usb.StaysPut == true;
        if (position is not null && (hasDisk || Scene.Matcher.OverrideOf(lead) is { IsOfSwitch: true }))
        {
            return position.Place;
        }

        if (LeadPort is { } port && LeadDevice is { } device)
        {
            string? otherwise = PortRules.IsUndecided(port, Scene) ? null : Host;
            return device.Target is { } target ? Scene[target].Name : otherwise;
        }

        var owners = OwnersOfLead(Scene.Matcher);
        bool isUndecided = LeadPort?.Unread is not null || owners.Exists(vm => vm.Readiness is Readiness.Unknown);
        return isUndecided ? null : owners.Find(vm => vm.IsUp)?.Name ?? Host;
    }

    /// <summary>When the switch has to leave this place. Null while it may stay, as with a VM that would not give the devices up.</summary>
    public TimeSpan? EndOfStay(string? place) =>
        place is null or Host
            ? null
            : Scene.Named(place) switch
            {
                null or { Readiness: Readiness.Gone } => now,
                { BrieflyPausedUntil: { } until } => Clock.Later(until, state.NewUntil),
                _ => null,
            };

    /// <summary>What is left of a position now. It is the same object if nothing has changed.</summary>
    public SwitchPosition? After(SwitchPosition? position)
    {
        if (EndOfStay(position?.Place) <= now)
        {
            position = FallenBack;
        }

        if (position?.Passed is not { } passed)
        {
            return position;
        }

        var present = Claimants.FindAll(vm => vm.Readiness is not Readiness.Gone);
        if (present.Count == 0)
        {
            return null;
        }

        // A VM that lists the sockets gets them when it starts or is resumed, as if the switch had never moved.
        if (present.Find(vm => vm.Readiness is Readiness.Ready && !passed.Contains(vm.Name)) is { } started)
        {
            return present.Count == 1 ? null : new SwitchPosition(started.Name);
        }

        List<string> stillPassed = [.. passed.Intersect(present.Select(vm => vm.Name))];
        return stillPassed.Count == passed.Count ? position : position with { Passed = stillPassed };
    }

    private static UsbPort? FindLead(Ledger ledger, UsbPort? last)
    {
        var matcher = ledger.Scene.Matcher;
        if (matcher.SwitchPorts.Count == 0)
        {
            return null;
        }

        var keyboard = ledger.Switched.FirstOrDefault(port => port.Device?.Usb.IsKeyboard == true);
        return keyboard?.Port ?? (last is { } known && matcher.IsSwitched(known) ? known : matcher.SwitchPorts[0]);
    }

    private List<KnownVm> OwnersOfLead(Matcher matcher)
    {
        if (Lead is not { } lead)
        {
            return [];
        }

        var ownership = LeadDevice is { } device ? matcher.OwnerOf(device.Usb) : matcher.OwnerOfEmpty(lead);
        return [.. ownership.Vms.Select(vm => Scene[vm])];
    }
}
