using Hotplugger.Config;
using Hotplugger.Usb;
using Hotplugger.Usb.Wiring;

namespace Hotplugger.Pipeline.Matching;

/// <summary>Where the switch has been put. It holds for whichever sockets the config gives the switch.</summary>
/// <param name="Place">A VM's name, or "host".</param>
/// <param name="Passed">
/// Null if someone has asked for this place. Otherwise the switch has fallen back to the host, and these VMs list its
/// sockets and have been running since before that.
/// </param>
internal sealed record SwitchPosition(string Place, IReadOnlyList<string>? Passed = null)
{
    /// <summary>Null for the host.</summary>
    public string? Vm => Place == SwitchConfig.Host ? null : Place;
}

/// <summary>What is wanted beyond the config.</summary>
/// <param name="Switch">Null while the VMs' <c>ports</c> decide where its sockets are.</param>
internal sealed record Intent(Overrides ByHand, SwitchPosition? Switch = null)
{
    public static Intent None { get; } = new(Overrides.None);

    /// <summary>Version 0.2.0 stored a switch as an override on each of its sockets.</summary>
    public static Intent FromOverrides(Overrides overrides, Configuration config, Topology topology)
    {
        var names = config.Switch?.Ports.Select(entry => entry.Name).ToList() ?? [];
        List<UsbPort?> ports = [.. names.Select(name => topology.Resolve(name).Port).Where(port => port is not null)];
        bool IsOnSwitch(Override manual) =>
            names.Contains(manual.Port) || ports.Contains(topology.Resolve(manual.Port).Port);

        List<string?> places = [.. overrides.Ports.Where(IsOnSwitch).Select(manual => manual.Vm).Distinct()];
        if (places is not [var only])
        {
            return new Intent(overrides);
        }

        var others = overrides with { Ports = [.. overrides.Ports.Where(manual => !IsOnSwitch(manual))] };
        return new Intent(others, new SwitchPosition(only ?? SwitchConfig.Host));
    }

    /// <summary>Without what the config no longer has a use for, so that a name which returns starts afresh.</summary>
    public Intent Within(Configuration config)
    {
        var ports = ByHand.Ports.Where(manual => manual.Vm is null || config.Find(manual.Vm) is not null);
        var detached = ByHand.DetachedVms.Where(name => config.Find(name) is not null);
        return new Intent(new Overrides([.. ports], [.. detached]), config.Switch is null ? null : Switch);
    }
}
