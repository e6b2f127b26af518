using Hotplugger.Config;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Pipeline.Moving;
using Hotplugger.Usb;
using Hotplugger.Usb.Naming;

namespace Hotplugger.Tests.Pipeline.Model;

/// <summary>Starts from a reset and waits for each verb, and so knows by the answers alone what is in force.</summary>
internal sealed class PatientUser(Configuration config, Random random)
{
    private readonly Dictionary<UsbPort, string?> _given = [];
    private readonly HashSet<string> _detached = [];
    private string? _place;

    public ModelStatus Expected
    {
        get
        {
            var switched = SwitchPorts.Where(port => _place is not null && !_given.ContainsKey(port));
            var moves = _given.Concat(
                switched.Select(port => KeyValuePair.Create(port, _place == SwitchConfig.Host ? null : _place))
            );
            var ports = moves.Select(move => new Override(new PortName($"{move.Key}", move.Key), move.Value)
            {
                IsOfSwitch = !_given.ContainsKey(move.Key),
            });
            return new ModelStatus(new Overrides([.. ports], [.. _detached]), _place);
        }
    }

    private List<UsbPort> SwitchPorts => [.. (config.Switch?.Ports ?? []).Select(entry => entry.Name.Port)];

    public Command Choose()
    {
        var port = random.GetItems(ModelHost.Ports, 1)[0];
        string? vm = config.Vms.Count > 0 ? config.Vms[random.Next(config.Vms.Count)].Name : null;
        return random.Next(6) switch
        {
            < 2 when vm is not null => new Command.Attach([port], vm),
            2 when vm is not null && _place is null => new Command.DetachVm(vm),
            3 => new Command.Detach([port]),
            4 => new Command.Switch(vm),
            _ => new Command.Switch(Place: null),
        };
    }

    /// <summary>A detach holds whatever the answer. Any other verb that fails has changed nothing.</summary>
    public void Hear(Command verb, Outcome outcome)
    {
        switch (verb, outcome)
        {
            case (Command.Detach detach, _):
                Give(detach.Ports[0], vm: null);
                break;
            case (Command.DetachVm detach, _):
                _detached.Add(detach.Vm);
                Forget(port => _given[port] == detach.Vm);
                break;
            case (Command.Attach attach, Outcome.Done):
                Give(attach.Ports[0], attach.Vm);
                break;
            case (Command.Switch, Outcome.Done done):
                _place = done.Place;
                Forget(port => SwitchPorts.Exists(socket => socket.Contains(port)));
                break;
        }
    }

    private void Give(UsbPort socket, string? vm)
    {
        Forget(socket.Contains);
        foreach (var port in SwitchPorts.Where(port => _place is not null && socket.Contains(port)).Append(socket))
        {
            _given[port] = vm;
        }
    }

    private void Forget(Func<UsbPort, bool> isEnded) =>
        _given.Keys.Where(isEnded).ToList().ForEach(port => _given.Remove(port));
}
