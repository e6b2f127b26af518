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

    public void Include(IEnumerable<UsbPort> ports) => Ledger = Ledger.Including(ports);

    /// <summary>Has each port decided anew for which anything that a decision goes by has changed.</summary>
    public void Settle()
    {
        Include(_events.Keys);
        var stirred = TouchedByScene().Concat(Ledger.Restless.Where(port => port.LookAgainAt <= now));
        List<PortState> decided = [];
        foreach (var port in stirred.Select(port => port.Port).Union(_events.Keys).Order(UsbPort.TreeOrder))
        {
            var decision = PortPlan.Decide(Ledger[port], _events.GetValueOrDefault(port, []), Scene, Cause, now);
            decided.Add(decision.Next);
            Effects.AddRange(decision.Effects);
        }

        _events.Clear();
        _settled = Scene;
        Ledger = Ledger.With(decided);
    }

    private IEnumerable<PortState> TouchedByScene()
    {
        if (Scene == _settled)
        {
            return [];
        }

        if (Scene with { Vms = _settled.Vms } != _settled)
        {
            return Ledger.Ports;
        }

        var changed = Scene.Vms.Values.Where(vm => !ReferenceEquals(vm, _settled.Vms.GetValueOrDefault(vm.Id)));
        return changed.SelectMany(vm => Ledger.Ports.Where(port => port.DependsOn(vm.Id)));
    }
}
