using Hotplugger.Pipeline.Planning;
using Hotplugger.Pipeline.Records;
using Hotplugger.Usb;

namespace Hotplugger.Pipeline.Moving;

/// <summary>Turns commands and the switch's rules into changes of the intent, and has the planner act on them.</summary>
internal sealed class Mover
{
    private readonly Ledger _ledger;
    private readonly Planner _planner;
    private readonly MovePlans _plans;
    private readonly PendingMoves _moves;
    private readonly SwitchKeeper _switch;

    public Mover(Ledger ledger, Planner planner, Announcer announcer)
    {
        _ledger = ledger;
        _planner = planner;
        _plans = new MovePlans(ledger);
        _moves = new PendingMoves(ledger);
        _switch = new SwitchKeeper(ledger, _plans, _moves, announcer);
    }

    public SwitchWhereabouts Switch => _switch.Whereabouts;

    /// <summary>When <see cref="Reconcile"/> has something to do although nothing has happened.</summary>
    public TimeSpan? NextDue => Clock.Earlier(_moves.NextDue, _switch.NextDue);

    /// <param name="ended">Is called once, now or from a later <see cref="Reconcile"/>.</param>
    public void Begin(Command command, Action<Outcome> ended)
    {
        _ledger.Cause = command.Cause;
        switch (command)
        {
            case Command.Attach attach when FindVm(attach.Vm, ended) is { } vm:
                Start(_plans.Attach(attach.Ports, vm), ended);
                break;
            case Command.Detach detach:
                Start(_plans.Detach(detach.Ports), ended);
                break;
            case Command.DetachVm detach when FindVm(detach.Vm, ended) is { } vm:
                Start(_plans.DetachVm(vm), ended);
                break;
            case Command.Reset { Port: { } port }:
                Start(_plans.Reset(port), ended);
                break;
            case Command.Reset:
                _switch.DropSearch();
                Start(_plans.ResetAll(), ended);
                break;
            case Command.Replug replug:
                Replug(replug.Port, ended);
                break;
            case Command.Switch asked:
                _switch.Switch(asked.Place, ended);
                break;
            case Command.Chord when _switch.IsMoving:
                ended(Outcome.Superseded);
                break;
            case Command.Chord:
                _switch.Switch(place: null, outcome =>
                {
                    _switch.WarnOfFailure(outcome);
                    ended(outcome);
                });
                break;
        }
    }

    /// <summary>Call it after each change to the ledger.</summary>
    public void Reconcile()
    {
        if (_planner.Phase != Phase.Running)
        {
            _planner.SettleAll();
            return;
        }

        // Each part can change what the others go by, as when a move is undone into a VM that has ended.
        bool hasChanged = true;
        while (hasChanged)
        {
            var before = Marks();
            _switch.Decide();
            _planner.SettleAll();
            Switch.Update();
            _moves.Follow();
            hasChanged = Marks() != before;
        }

        _switch.Announce();
    }

    private (int Edition, string? Place, int Moves) Marks() => (_ledger.IntentEdition, Switch.Place, _moves.Count);

    private TrackedVm? FindVm(string name, Action<Outcome> ended)
    {
        if (_ledger.Config.Find(name) is { } config)
        {
            return _ledger.VmOf(config);
        }

        ended(new Outcome.Failed($"{name} has left the config"));
        return null;
    }

    private void Start(Move move, Action<Outcome> ended)
    {
        if (_plans.WhyHopeless(move) is { } reason)
        {
            ended(new Outcome.Failed(reason));
            return;
        }

        if (move.Touches(_ledger.Matcher.SwitchPorts, _ledger))
        {
            _switch.DropSearch();
        }

        _moves.Start(move, ended);
    }

    private void Replug(UsbPort port, Action<Outcome> ended)
    {
        var plugged = _ledger.Below(port).FindAll(device => !device.Usb.IsHub);
        if (plugged.Count == 0)
        {
            string name = _ledger.Topology.NameOf(port);
            ended(new Outcome.Failed($"nothing is plugged into {name}; 'hotplugger status' lists the devices"));
            return;
        }

        var devices = plugged.FindAll(device => device.Target is not null);
        if (devices.Count == 0)
        {
            ended(new Outcome.Failed($"{plugged[0].Named} is in no VM: {plugged[0].Status?.Reason}"));
            return;
        }

        devices.ForEach(device => _ledger.Recall(device, _ledger.Cause));
        _moves.Start(new Move(devices.ConvertAll(device => device.Port), intent => intent) { IsReplug = true }, ended);
    }
}
