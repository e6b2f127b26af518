using Hotplugger.Config;
using Hotplugger.Pipeline;
using Hotplugger.Pipeline.Moving;
using Hotplugger.Usb;

namespace Hotplugger.Tests.Pipeline.Model;

/// <summary>Runs verbs at random, never waits for one, and remembers what it has asked for.</summary>
internal sealed class ModelUser(ModelHost host, Random random)
{
    private readonly List<Task> _verbs = [];

    /// <summary>The moves by hand that may still be in force. Null stands for the host.</summary>
    private readonly HashSet<(UsbPort Port, string? Vm)> _moves = [];
    private readonly HashSet<string> _detached = [];
    private bool _hasSwitched;
    private bool _hasAlwaysHadSwitch = true;

    public string RunVerb(ModelDaemon daemon, Configuration config) => Run(daemon, Choose(config), out _);

    /// <summary>Returns the verb in words.</summary>
    public string Run(ModelDaemon daemon, Command verb, out Task<Outcome> outcome)
    {
        Remember(verb);
        outcome = daemon.RunAsync(verb);
        _verbs.Add(outcome);
        return verb switch
        {
            Command.Attach attach => $"attach {string.Join(' ', attach.Ports)} {attach.Vm}",
            Command.Detach detach => $"detach {string.Join(' ', detach.Ports)}",
            _ => $"{verb}",
        };
    }

    /// <summary>What was asked of a VM ends when that leaves the config.</summary>
    public void ConfigChanged(Configuration config)
    {
        _moves.RemoveWhere(move => move.Vm is not null && config.Find(move.Vm) is null);
        _hasAlwaysHadSwitch &= config.Switch is not null;
        _detached.RemoveWhere(vm => config.Find(vm) is null);
    }

    /// <summary>Its callers are told by the closed socket.</summary>
    public void DaemonDied() => _verbs.Clear();

    public IEnumerable<string> Complaints(Configuration config, ModelStatus status, ModelDaemon daemon)
    {
        if (_verbs.Exists(verb => !verb.IsCompleted))
        {
            yield return "a verb has not ended";
        }

        if (!_hasSwitched && host.Vms.Exists(vm => vm.Wakes > 0))
        {
            yield return "a guest was woken, although nobody asked for a switch";
        }

        var complaints = OverridesWithNoReason(config, status).Concat(SplitSwitch(config, status));
        // A switch that the config takes away and brings back begins anew.
        var announcements = _hasAlwaysHadSwitch ? FalseAnnouncements(status, daemon) : [];
        foreach (string complaint in complaints.Concat(announcements))
        {
            yield return complaint;
        }
    }

    /// <summary>With every VM off, only what was asked for may be left.</summary>
    public IEnumerable<string> ComplaintsWithAllOff(ModelStatus status)
    {
        var unasked = status.Overrides.Ports.Where(manual => !WasAskedFor(ModelHost.PortOf(manual), manual.Vm));
        return unasked
            .Where(manual => manual.Vm is not null || !_hasSwitched)
            .Select(manual => $"{manual.Port} stays with {manual.Vm ?? "the host"} after its reason has ended");
    }

    private static List<UsbPort> PortsOfSwitch(Configuration config) =>
        [.. (config.Switch?.Ports ?? []).Select(entry => entry.Name.Port)];

    private static IEnumerable<string> FalseAnnouncements(ModelStatus status, ModelDaemon daemon)
    {
        string? place = null;
        foreach (var notice in daemon.Notices.Where(notice => notice.Kind == NoticeKind.Switched))
        {
            if (place is not null && notice.From != place)
            {
                yield return $"'{notice.Message}' follows a switch to {place}";
            }

            place = notice.Vm ?? SwitchConfig.Host;
        }

        if (place is not null && place != status.Place)
        {
            yield return $"the switch is at {status.Place}, but was last said to be at {place}";
        }
    }

    /// <summary>A disk that no verb has named is given to the VM that has it.</summary>
    private bool WasAskedFor(UsbPort port, string? vm) =>
        _moves.Any(move => move.Port.Contains(port) && move.Vm == vm)
        || (vm is not null && host.HadDisks.Contains(port));

    private IEnumerable<string> OverridesWithNoReason(Configuration config, ModelStatus status)
    {
        foreach (var manual in status.Overrides.Ports)
        {
            var port = ModelHost.PortOf(manual);
            bool isOfSwitch =
                PortsOfSwitch(config).Contains(port)
                && (manual.Vm ?? SwitchConfig.Host) is var place
                && (place == SwitchConfig.Host || config.Find(place) is not null);
            if (!isOfSwitch && !WasAskedFor(port, manual.Vm))
            {
                yield return $"{port} is given to {manual.Vm ?? "the host"}, and nobody wants that any more";
            }
        }

        foreach (string vm in status.Overrides.DetachedVms.Except(_detached))
        {
            yield return $"{vm} is detached, and nobody wants that any more";
        }
    }

    private IEnumerable<string> SplitSwitch(Configuration config, ModelStatus status)
    {
        string PlaceOf(UsbPort port) =>
            status.Overrides.Ports.FirstOrDefault(manual => ModelHost.PortOf(manual) == port) is { } found
                ? found.Vm ?? SwitchConfig.Host
                : "the config's choice";

        var untouched = PortsOfSwitch(config)
            .Except(host.HadDisks)
            .Where(port => !_moves.Any(move => move.Port.Contains(port)));
        List<string> places = [.. untouched.Select(PlaceOf).Distinct()];
        if (places.Count > 1)
        {
            yield return $"the switch is split between {string.Join(" and ", places)}";
        }
    }

    private Command Choose(Configuration config)
    {
        List<UsbPort> ports =
        [
            .. Enumerable.Range(0, random.Next(1, 3)).Select(_ => random.GetItems(ModelHost.Ports, 1)[0]),
        ];
        string? vm = config.Vms.Count > 0 ? config.Vms[random.Next(config.Vms.Count)].Name : null;
        return random.Next(14) switch
        {
            < 2 when vm is not null => new Command.Attach(ports, vm),
            2 => new Command.Detach(ports),
            3 when vm is not null => new Command.DetachVm(vm),
            4 => new Command.Reset(random.Next(2) == 0 ? null : ports[0]),
            5 => new Command.Replug(ports[0]),
            < 9 => new Command.Switch(vm),
            9 => new Command.Switch(SwitchConfig.Host),
            < 12 => new Command.Switch(Place: null),
            _ => new Command.Chord(),
        };
    }

    private void Remember(Command verb)
    {
        switch (verb)
        {
            case Command.Attach attach:
                _moves.UnionWith(attach.Ports.Select(port => (port, (string?)attach.Vm)));
                break;
            case Command.Detach detach:
                _moves.UnionWith(detach.Ports.Select(port => (port, (string?)null)));
                break;
            case Command.DetachVm detach:
                _detached.Add(detach.Vm);
                break;
            case Command.Switch or Command.Chord:
                _hasSwitched = true;
                break;
        }
    }
}
