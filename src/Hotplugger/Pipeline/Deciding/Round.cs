using System.Collections.Immutable;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Pipeline.Moving;
using Hotplugger.Pipeline.Ports;
using Hotplugger.Usb;

namespace Hotplugger.Pipeline.Deciding;

/// <summary>The scratch paper of one call of <see cref="Core.After"/>. Nothing of it outlasts that call.</summary>
internal sealed class Round(CoreState before, TimeSpan now)
{
    private readonly Dictionary<UsbPort, List<PortEvent>> _events = [];
    private Scene _settled = before.Ledger.Scene;

    public TimeSpan Now => now;

    public Ledger Ledger { get; private set; } = before.Ledger;

    public Scene Scene
    {
        get => Ledger.Scene;
        set => Ledger = Ledger with { Scene = value };
    }

    public Intent Intent
    {
        get => Scene.Matcher.Intent;
        set => Scene = Scene with { Matcher = Scene.Matcher.With(value.Within(Scene.Config)) };
    }

    public ImmutableArray<PendingMove> Moves { get; set; } = before.Moves;

    public SwitchState Switch { get; set; } = before.Switch;

    /// <summary>Why the scene has changed, if it has. Each device that sets out because of that keeps it.</summary>
    public Cause? Cause { get; set; }

    public List<Effect> Effects { get; } = [];

    public CoreState State => new(Ledger, Moves, Switch);

    public void Tell(Notice notice) => Effects.Add(new Effect.Tell(notice));

    public void Warn(string message) => Tell(new Notice(NoticeKind.Warning, message));

    /// <summary>The port hears of it at the next <see cref="Settle"/>.</summary>
    public void Send(UsbPort port, PortEvent happened)
    {
        _events.TryAdd(port, []);
        _events[port].Add(happened);
    }

    public void Send(IEnumerable<PortState> ports, PortEvent happened)
    {
        foreach (var port in ports)
        {
            Send(port.Port, happened);
        }
    }

    public void Include(IEnumerable<UsbPort> ports)
    {
        List<PortState> added =
        [
            .. ports.Where(port => Ledger.At(port) is null).Distinct().Select(port => new PortState(port)),
        ];
        if (added.Count > 0)
        {
            Ledger = Ledger with { Ports = Ledger.Ports.AddRange(added).Sort(Ledger.TreeOrder) };
        }
    }

    /// <summary>Has each port decided anew for which anything that a decision goes by has changed.</summary>
    public void Settle()
    {
        Include(_events.Keys);
        var scene = Scene;
        bool isAllNew = scene with { Vms = _settled.Vms } != _settled;
        List<KnownVm> changed =
            scene.Vms == _settled.Vms
                ? []
                : [.. scene.Vms.Values.Where(vm => !ReferenceEquals(vm, _settled.Vms.GetValueOrDefault(vm.Id)))];
        ImmutableArray<PortState>.Builder? next = null;
        for (int index = 0; index < Ledger.Ports.Length; index++)
        {
            var port = Ledger.Ports[index];
            var events = _events.GetValueOrDefault(port.Port);
            if (isAllNew || events is not null || port.LookAgainAt <= now || DependsOnAny(port, changed))
            {
                var decision = PortPlan.Decide(port, events ?? [], scene, Cause, now);
                next ??= Ledger.Ports.ToBuilder();
                next[index] = decision.Next;
                Effects.AddRange(decision.Effects);
            }
        }

        _events.Clear();
        _settled = scene;
        Ledger = next is null ? Ledger : new Ledger(scene, next.DrainToImmutable());
    }

    private static bool DependsOnAny(PortState port, List<KnownVm> vms)
    {
        foreach (var vm in vms)
        {
            if (port.DependsOn(vm.Id))
            {
                return true;
            }
        }

        return false;
    }
}
