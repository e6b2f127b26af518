using Hotplugger.Config;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline.Moving;

/// <summary>A VM's readiness, and when that began.</summary>
internal sealed record VmStanding(Readiness Readiness, TimeSpan Since);

/// <summary>All that the switch's rules go by.</summary>
/// <param name="Vms">Each VM of the config, by its name.</param>
/// <param name="Claimants">The VMs that would own the keyboard if the switch had no position.</param>
/// <param name="ArrivedAt">When the switch last changed its place.</param>
internal sealed record SwitchFacts(
    Configuration Config,
    IReadOnlyDictionary<string, VmStanding> Vms,
    IReadOnlyList<string> Claimants,
    TimeSpan ArrivedAt,
    TimeSpan Now
);

/// <summary>Decides where the switch goes. It touches nothing.</summary>
internal static class SwitchRules
{
    /// <summary>Nothing reads the keyboard in a paused VM, so no hotkey could fetch it. This outlasts a cold plug's pause.</summary>
    public static readonly TimeSpan LongestPause = TimeSpan.FromSeconds(8);

    private const string Host = SwitchConfig.Host;

    /// <summary>When the switch has to leave this place. Null while it may stay, as with a VM that would not give the devices up.</summary>
    public static TimeSpan? EndOfStay(string place, SwitchFacts facts)
    {
        if (place == Host)
        {
            return null;
        }

        return facts.Vms.GetValueOrDefault(place) switch
        {
            null or { Readiness: Readiness.Gone } => facts.Now,
            { Readiness: Readiness.Paused, Since: var since } => Later(since, facts.ArrivedAt) + LongestPause,
            _ => null,
        };
    }

    /// <summary>The position of a switch that nobody has asked to the host. It passes over VMs that list its sockets and run.</summary>
    public static SwitchPosition FallenBack(SwitchFacts facts) =>
        new(
            Host,
            [.. facts.Claimants.Where(name => facts.Vms[name].Readiness is { IsUp: true } and not Readiness.Paused)]
        );

    /// <summary>What is left of a position now. It is the same object if nothing has changed.</summary>
    public static SwitchPosition? After(SwitchPosition? position, SwitchFacts facts)
    {
        if (position is not null && EndOfStay(position.Place, facts) <= facts.Now)
        {
            position = FallenBack(facts);
        }

        if (position?.Passed is not { } passed)
        {
            return position;
        }

        List<string> present = [.. facts.Claimants.Where(name => facts.Vms[name].Readiness is not Readiness.Gone)];
        if (present.Count == 0)
        {
            return null;
        }

        // A VM that lists the sockets gets them when it starts or is resumed, as if the switch had never moved.
        List<string> stillPassed = [.. passed.Intersect(present)];
        if (present.Except(passed).FirstOrDefault(name => facts.Vms[name].Readiness is Readiness.Ready) is { } started)
        {
            return present.Count == 1 ? null : new SwitchPosition(started);
        }

        return stillPassed.Count == passed.Count ? position : position with { Passed = stillPassed };
    }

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

    private static TimeSpan Later(TimeSpan a, TimeSpan b) => a > b ? a : b;
}
