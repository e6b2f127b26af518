using System.Collections.Immutable;
using Hotplugger.Config;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Usb;
using Hotplugger.Usb.Wiring;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline.Ports;

internal enum Phase
{
    Running,

    /// <summary>The daemon stops for good, so what no VM has goes back to the host.</summary>
    Stopping,

    /// <summary>Another daemon follows at once, so no device is to go to the host in between.</summary>
    Restarting,
}

/// <summary>A VM as of its last report.</summary>
internal sealed record KnownVm(VmConfig Config)
{
    public Readiness Readiness { get; init; } = new Readiness.Unknown();

    /// <summary>While it is paused: until when that is too short to cost it the switch.</summary>
    public TimeSpan? BrieflyPausedUntil { get; init; }

    /// <summary>While it is off and must run: until when that may be a restart.</summary>
    public TimeSpan? BrieflyOffUntil { get; init; }

    /// <summary>Its QEMU's, if that is known.</summary>
    public int? ProcessId { get; init; }

    /// <summary>See <see cref="VmView.HidesPauses"/>.</summary>
    public bool HidesPauses { get; init; }

    /// <summary>See <see cref="Upkeep.Remarks"/>.</summary>
    public IReadOnlyList<string> Remarks { get; init; } = [];

    /// <summary>It has left the config, and stays only to give its devices back.</summary>
    public bool IsRetiring { get; init; }

    public VmEndpoint Id => Config.Endpoint;

    public string Name => Config.Name;

    public bool IsUp => Readiness.IsUp;

    public bool TakesDevices => Readiness is Readiness.Ready or Readiness.Paused;

    /// <summary>Why it is not ready, as a sentence.</summary>
    public string Condition => $"{Name} {Readiness.Why}";
}

/// <summary>All that a port's decisions go by, beside the port itself and the time.</summary>
/// <param name="Vms">Retiring ones too.</param>
/// <param name="StuckLanes">The devices on which a call into the kernel has not returned in time.</param>
internal sealed record Scene(
    Matcher Matcher,
    ImmutableDictionary<VmEndpoint, KnownVm> Vms,
    ImmutableHashSet<UsbPort> StuckLanes
)
{
    public static Scene Empty { get; } = new(new Matcher(Configuration.Empty, Topology.Empty), [], []);

    public Phase Phase { get; init; }

    /// <summary>From systemd's announcement of a sleep to the wake. Nothing is attached meanwhile.</summary>
    public bool IsAsleep { get; init; }

    /// <summary>Set just after a wake, while the kernel offers devices to drivers and some connect anew.</summary>
    public TimeSpan? WakingUntil { get; init; }

    public bool IsAroundSleep => IsAsleep || WakingUntil is not null;

    public Configuration Config => Matcher.Config;

    public Topology Topology => Matcher.Topology;

    public KnownVm this[VmEndpoint id] => Vms[id];

    public KnownVm this[VmConfig vm] => Vms[vm.Endpoint];

    public KnownVm? Named(string? name) => Config.Find(name) is { } vm ? this[vm] : null;

    /// <summary>Null unless that VM runs, and is still in the config.</summary>
    public KnownVm? IfUp(VmEndpoint? id) =>
        id is not null && Vms.GetValueOrDefault(id) is { IsUp: true, IsRetiring: false } vm ? vm : null;
}
