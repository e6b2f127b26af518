using System.Collections.Immutable;
using Hotplugger.Config;
using Hotplugger.Pipeline.Intake;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Pipeline.Moving;
using Hotplugger.Pipeline.Ports;
using Hotplugger.Usb;
using Hotplugger.Usb.Wiring;

namespace Hotplugger.Pipeline.Deciding;

/// <summary>All that the daemon knows.</summary>
internal sealed record CoreState(Ledger Ledger, ImmutableArray<PendingMove> Moves, SwitchState Switch)
{
    public static CoreState Empty { get; } = new(Ledger.Empty, [], new SwitchState());

    /// <summary>When the next decision is due if nothing happens.</summary>
    public TimeSpan? LookAgainAt
    {
        get
        {
            var ofPorts = Ledger.Restless.Min(port => port.LookAgainAt);
            var ofMoves = Moves.Min(move => Clock.Earlier(move.GivesUpAt, move.FailsAt));
            TimeSpan?[] moments =
            [
                ofPorts,
                ofMoves,
                Switch.EndOfStay,
                Switch.Search?.Deadline,
                Ledger.Scene.WakingUntil,
            ];
            return Ledger.Scene.Phase == Phase.Running ? moments.Min() : ofPorts;
        }
    }
}

/// <param name="Previous">The config of the daemon before this one. VMs that only it has are asked to give their devices back.</param>
/// <param name="Tree">It comes first, so that no device in a VM is taken for unplugged.</param>
internal sealed record Started(Configuration Previous, Configuration Config, Intent Intent, TreeRead Tree) : Message;

/// <param name="QuietDisks">Those that may leave their VMs at once.</param>
internal sealed record Loaded(Configuration Config, IReadOnlyList<DeviceKey> QuietDisks) : Message;

/// <param name="QuietDisks">Those that may leave their VMs at once.</param>
internal sealed record Asked(Command Command, IReadOnlyList<DeviceKey> QuietDisks) : Message;

/// <summary>The one answer to this very command.</summary>
internal sealed record Answer(Command Command, Outcome Outcome) : Effect;

internal sealed record SleepSeen(bool IsAsleep) : Message;

internal sealed record WindingDown(Phase Phase) : Message;

internal sealed record TimePassed : Message;

/// <summary>Every decision of the daemon, as one pure function.</summary>
internal static class Core
{
    /// <summary>The kernel offers devices to drivers for a while after a wake, and some connect anew.</summary>
    private static readonly TimeSpan AftermathOfSleep = TimeSpan.FromSeconds(5);

    public static (CoreState Next, List<Effect> Effects) After(CoreState state, Message message, TimeSpan now)
    {
        var round = new Round(state, now);
        if (round.Scene.WakingUntil <= now)
        {
            round.Scene = round.Scene with { WakingUntil = null };
        }

        Record(round, message);
        Reconcile(round);
        if (message is Report report && round.Scene.Phase == Phase.Running)
        {
            StepChooser.Instruct(round, round.Scene[report.Vm]);
        }
        else if (
            message is LaneChanged { IsStuck: true } change
            && DeviceStatus.WaitsFor(change.Lane, round.Ledger) is [var first, ..] waits
        )
        {
            round.Warn(
                $"{string.Join(", ", waits.Select(wait => round.Scene.Topology.NameOf(wait.Port)))} must wait: {first.Reason}"
            );
        }

        return (round.State, round.Effects);
    }

    private static void Record(Round round, Message message)
    {
        switch (message)
        {
            case Started started:
                Enlist(round, started.Previous);
                Load(round, started.Config, started.Intent);
                Scan(round, started.Tree);
                break;
            case Loaded loaded:
                Load(round, loaded.Config, round.Intent);
                round.Send(Holding(round, loaded.QuietDisks), new PortEvent.Released());
                break;
            case TreeRead read:
                Scan(round, read);
                break;
            case PortRead read:
                Read(round, read);
                break;
            case JobDone done:
                round.Send(done.Job.Port, new PortEvent.Done(done));
                break;
            case Report report when round.Scene.Phase == Phase.Running:
                VmReports.Record(round, report);
                break;
            case Asked asked:
                MoveKeeper.Begin(round, asked.Command, Holding(round, asked.QuietDisks));
                break;
            case LaneChanged change:
                var lanes = round.Scene.StuckLanes;
                round.Scene = round.Scene with
                {
                    StuckLanes = change.IsStuck ? lanes.Add(change.Lane) : lanes.Remove(change.Lane),
                };
                break;
            case SleepSeen seen when seen.IsAsleep != round.Scene.IsAsleep:
                round.Scene = round.Scene with
                {
                    IsAsleep = seen.IsAsleep,
                    WakingUntil = seen.IsAsleep ? null : round.Now + AftermathOfSleep,
                };
                round.Send(round.Ledger.Ports, new PortEvent.SleepChanged(seen.IsAsleep));
                break;
            case WindingDown down:
                round.Scene = round.Scene with { Phase = down.Phase };
                round.Send(round.Ledger.Ports, new PortEvent.WoundDown());
                break;
        }
    }

    private static void Reconcile(Round round)
    {
        if (round.Scene.Phase != Phase.Running)
        {
            round.Settle();
            return;
        }

        // Each part can change what the others go by, as when a move is undone into a VM that has ended.
        CoreState before;
        do
        {
            before = round.State;
            SwitchKeeper.Decide(round);
            round.Settle();
            SwitchKeeper.Locate(round);
            MoveKeeper.Follow(round);
        } while (round.State != before);

        SwitchKeeper.Announce(round);
    }

    private static List<PortState> Holding(Round round, IReadOnlyList<DeviceKey> devices) =>
        [.. round.Ledger.Ports.Where(port => port.Device is { } device && devices.Contains(device.Key))];

    private static void Enlist(Round round, Configuration config)
    {
        var vms = round.Scene.Vms.ToDictionary(pair => pair.Key, pair => pair.Value with { IsRetiring = true });
        foreach (var vm in config.Vms)
        {
            vms[vm.Endpoint] = vms.TryGetValue(vm.Endpoint, out var known)
                ? known with
                {
                    Config = vm,
                    IsRetiring = false,
                }
                : new KnownVm(vm);
        }

        round.Scene = round.Scene with { Vms = vms.ToImmutableDictionary() };
    }

    private static void Load(Round round, Configuration config, Intent intent)
    {
        Enlist(round, config);
        round.Cause = Cause.Config;
        round.Scene = round.Scene with { Matcher = new Matcher(config, round.Scene.Topology, intent.Within(config)) };
        round.Send(round.Ledger.Ports, new PortEvent.Forgiven());
        round.Effects.AddRange(round.Scene.Vms.Keys.Select(vm => new Effect.Wake(vm)));
    }

    private static void Scan(Round round, TreeRead read)
    {
        Adopt(round, read.Topology);
        var known = round.Ledger.Ports.Where(port => port.Device is not null || port.Unread is not null);
        foreach (var port in read.Occupied.Union(known.Select(port => port.Port)))
        {
            round.Send(port, new PortEvent.Scanned(read.Reasons.HasFlag(LookReasons.Attributes)));
        }
    }

    private static void Read(Round round, PortRead read)
    {
        Adopt(round, read.Topology);
        if (read.Reading.Device is { IsHub: true } hub && round.Ledger.At(read.Port)?.Device?.Key != hub.Key)
        {
            round.Send(round.Ledger.Ports.Where(port => read.Port.Contains(port.Port)), new PortEvent.Forgiven());
        }

        round.Send(read.Port, new PortEvent.Read(read));
    }

    /// <summary>Readings come in from many lanes, so one can bring an older topology than the last.</summary>
    private static void Adopt(Round round, Topology topology)
    {
        if (topology.Edition > round.Scene.Topology.Edition)
        {
            round.Scene = round.Scene with { Matcher = new Matcher(round.Scene.Config, topology, round.Intent) };
            round.Include(topology.Ports.Concat(topology.Unsettled));
        }
    }
}
