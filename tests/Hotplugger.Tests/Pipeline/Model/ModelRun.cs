using Hotplugger.Config;
using Hotplugger.Pipeline.Moving;
using Hotplugger.Pipeline.Ports;
using Hotplugger.Usb;
using Hotplugger.Usb.Drivers;
using Hotplugger.Usb.Events;
using Hotplugger.Usb.Naming;
using Hotplugger.Vms;

namespace Hotplugger.Tests.Pipeline.Model;

/// <summary>One seeded sequence of mishaps against the real pipeline.</summary>
internal sealed class ModelRun : IDisposable
{
    private const int Mishaps = 30;

    private readonly Random _random;
    private readonly SingleThread _thread;
    private readonly ModelHost _host = new();
    private readonly List<string> _story = [];
    private readonly List<ModelDaemon> _daemons = [];
    private readonly ModelUser _user;

    /// <summary>Half the runs have no switch and no verbs, as on most hosts.</summary>
    private readonly bool _hasUser;
    private Configuration _config;
    private bool _lostEvents;

    // Enough of them would rightly make the daemon give up on a port.
    private int _strikesLeft = PortHistory.MaxFailures - 3;

    public ModelRun(int seed)
    {
        _random = new Random(seed);
        _thread = new SingleThread(seed);
        _host.Time = _thread.Time;
        _host.Vms.AddRange("abc".Select(name => new ModelQemu(_host, $"{name}") { HidesPauses = name == 'c' }));
        _user = new ModelUser(_host, _random);
        _hasUser = seed % 2 == 1;
        _config = RandomConfig();
        _story.Add($"seed {seed}: {Describe(_config)}");
        _daemons.Add(new ModelDaemon(_host, _thread.Time, _config));
    }

    private ModelDaemon Daemon => _daemons[^1];

    public void Run()
    {
        for (int count = 0; count < Mishaps; count++)
        {
            _story.Add(_hasUser && OneIn(3) ? _user.RunVerb(Daemon, _config) : Mishap());
            _thread.Run(OneIn(3) ? 500 : _random.Next(24));
            if (OneIn(4))
            {
                _thread.Time.Advance(TimeSpan.FromMilliseconds(_random.Next(3000)));
            }
        }

        Heal();
        _host.Violations.AddRange(new ModelOracle(_host, _config, Status()).UnusableDevices());
        EndRivals();
        Judge();
        if (_hasUser)
        {
            JudgeByAnswers();
            _host.Vms.ForEach(vm => vm.SetRunning(false));
            Wait();
            Judge();
            _host.Violations.AddRange(_user.ComplaintsWithAllOff(Status()));
        }

        _host.Violations.AddRange(_daemons.SelectMany(daemon => daemon.Crashes));
        var said = Daemon.Notices.Select(notice => $"> {notice.Message}");
        Assert.True(_host.Violations.Count == 0, string.Join('\n', _host.Violations.Concat(_story).Concat(said)));
    }

    public void Dispose() => _thread.Dispose();

    private static string Describe(Configuration config)
    {
        var vms = config.Vms.Select(vm =>
            $"{vm.Name} {vm.Reserve} {vm.Delay.TotalSeconds}s {string.Join(',', vm.Ports.Select(entry => entry.Name))}"
            + $" devices [{string.Concat(vm.Devices)}] exclude [{string.Concat(vm.Exclude)}] cold_plug {vm.ColdPlug}"
        );
        string switched = config.Switch is { } block
            ? $"; switch {string.Join(',', block.Ports.Select(entry => entry.Name))} between {string.Join(',', block.Between)}"
            : "";
        return string.Join("; ", vms) + switched;
    }

    private static PortEntry EntryOf(UsbPort port) => new(new PortName(port.ToString(), port), Place.Start);

    private ModelStatus Status() => _thread.ResultOf(Daemon.AskAsync());

    private void Judge()
    {
        var status = Status();
        var oracle = new ModelOracle(_host, _config, status);
        _host.Violations.AddRange(oracle.Differences().Concat(oracle.TrappedSwitch()));
        _host.Violations.AddRange(_user.Complaints(_config, status, Daemon));
    }

    /// <summary>Asks the daemon nothing about what it wants.</summary>
    private void JudgeByAnswers()
    {
        _host.Vms.ForEach(vm => vm.SetPause(null));
        _host.Vms.ForEach(vm => vm.Failures = 0);
        var user = new PatientUser(_config, _random);
        for (int count = 0; count < 4; count++)
        {
            var verb = count == 0 ? new Command.Reset(Port: null) : user.Choose();
            _story.Add($"patiently: {_user.Run(Daemon, verb, out var outcome)}");
            Wait(rounds: 4);
            user.Hear(verb, _thread.ResultOf(outcome));
        }

        _host.Violations.AddRange(new ModelOracle(_host, _config, user.Expected).Differences());
    }

    private bool OneIn(int chances) => _random.Next(chances) == 0;

    private bool UseStrike()
    {
        _strikesLeft--;
        return _strikesLeft >= 0;
    }

    private string Mishap()
    {
        UsbPort[] ports = [.. ModelHost.Ports.Where(_host.Exists)];
        var port = ports[_random.Next(ports.Length)];
        var device = _host.Devices.GetValueOrDefault(port) is { Usb.IsHub: false } found ? found : null;
        var vm = _host.Vms[_random.Next(_host.Vms.Count)];
        switch (_random.Next(31))
        {
            case < 7:
                return Plug(port);
            case < 9:
                Unplug(port);
                return $"unplug {port}";
            case < 14:
                vm.SetRunning(!vm.IsRunning);
                return $"{vm.Name} running {vm.IsRunning}";
            case < 16 when vm.IsFrozen:
                vm.Thaw();
                return $"{vm.Name} thaws";
            case < 16:
                vm.Freeze();
                return $"{vm.Name} frozen {vm.IsFrozen}";
            case 16 when UseStrike():
                vm.Failures++;
                return $"{vm.Name} will fail a command";
            case 17 when UseStrike():
                vm.LoadSnapshot();
                return $"{vm.Name} loads a snapshot";
            case 18 when device is not null:
                return ToggleMount(device);
            case 19:
                return RestartDaemon();
            case 20 or 21:
                return Sleep();
            case 25 or 26:
                return AnnounceSleep(!_host.IsSleepAnnounced);
            case 22 when device is not null && UseStrike():
                return StartRival(device);
            case 27 or 28 or 29:
                vm.SetPause(vm.Pause is null ? (PauseCause)_random.Next(3) : null);
                return $"{vm.Name} is paused: {vm.Pause}";
            case 30:
                vm.SetLocked(!vm.IsLocked);
                return $"{vm.Name} locked {vm.IsLocked}";
            default:
                _config = RandomConfig();
                Daemon.Reload(_config);
                return $"reload {Describe(_config)}";
        }
    }

    private string Plug(UsbPort port)
    {
        Unplug(port);
        var device = _host.Plug(
            port,
            isHub: port == ModelHost.HubPort && !OneIn(4),
            isDisk: OneIn(3),
            isKeyboard: OneIn(3),
            id: OneIn(4) ? ModelHost.RareId : ModelHost.CommonId
        );
        device.IsUnreadable = OneIn(8);
        Send(UeventAction.Add, port);
        if (!OneIn(8))
        {
            Send(UeventAction.Bind, port);
        }

        return $"plug {port}, {device.Usb.Id}, hub {device.Usb.IsHub}, disk {device.Usb.IsDisk}, keyboard {device.Usb.IsKeyboard}, unreadable {device.IsUnreadable}";
    }

    private void Unplug(UsbPort port) => _host.Unplug(port).ForEach(emptied => Send(UeventAction.Remove, emptied));

    private string ToggleMount(ModelDevice device)
    {
        // A reset in a VM lets drivers bind for a moment, which no daemon can prevent.
        bool isListed = _host.Vms.Exists(vm => vm.Entries.ContainsKey(device.Usb.Key) || vm.HasOpen(device.Usb.Key));
        device.IsMounted = device.HasDrivers && !device.IsMounted && !isListed;
        return $"{device.Usb.Port} mounted {device.IsMounted}";
    }

    /// <summary>QEMU closes a device that its guest was using. An idle one only loses its claims.</summary>
    private string Sleep()
    {
        _host.Sleeps++;
        foreach (var device in _host.Devices.Values)
        {
            if (_host.Vms.Find(vm => vm.Entries.GetValueOrDefault(device.Usb.Key)) is not { } holder)
            {
                continue;
            }

            if (!holder.IsFrozen && OneIn(2))
            {
                holder.Close(device.Usb.Key);
            }
            else
            {
                _host.Reset(device);
                Send(UeventAction.Unbind, device.Usb.Port, isInterface: true);
            }
        }

        return "the host sleeps";
    }

    private string AnnounceSleep(bool isAnnounced)
    {
        _host.IsSleepAnnounced = isAnnounced;
        Daemon.SetAsleep(isAnnounced);
        return $"a sleep is announced {isAnnounced}";
    }

    private static string StartRival(ModelDevice device)
    {
        device.Signal(DeviceSign.Opened);
        if (device.ClaimedFor is null && !device.IsMounted)
        {
            device.HasDrivers = false;
            device.IsClaimedByRival = true;
        }

        return $"a rival wants {device.Usb.Port}, and has it {device.IsClaimedByRival}";
    }

    private void Send(UeventAction action, UsbPort port, bool isInterface = false)
    {
        if (OneIn(10))
        {
            _lostEvents = true;
            _story.Add($"(lost: {action} {port})");
        }
        else
        {
            Daemon.Debouncer.Post(new Uevent(action, port, isInterface));
        }
    }

    private Configuration RandomConfig()
    {
        List<VmConfig> vms = [.. _host.Vms.Where(_ => !OneIn(5)).OrderBy(_ => _random.Next()).Select(RandomVm)];
        var config = new Configuration(vms, _hasUser && !OneIn(8) ? RandomSwitch(vms) : null);
        _user.ConfigChanged(config);
        return config;
    }

    private SwitchConfig RandomSwitch(List<VmConfig> vms)
    {
        var ports = _random.GetItems(ModelHost.Ports, 2).Distinct();
        var places = vms.Select(vm => vm.Name).Append(SwitchConfig.Host).OrderBy(_ => _random.Next());
        return new SwitchConfig([.. ports.Select(EntryOf)], OneIn(2) ? [.. places] : [], Chord.None);
    }

    private VmConfig RandomVm(ModelQemu vm)
    {
        var ports = ModelHost.Ports.Where(port => OneIn(2 * port.Depth));
        return new VmConfig(vm.Name, new VmEndpoint(vm.Name))
        {
            Ports = [.. ports.Select(EntryOf)],
            Delay = TimeSpan.FromSeconds(OneIn(6) ? _random.GetItems([1, 1, 60], 1)[0] : 0),
            Reserve = OneIn(2) ? (Reserve)_random.Next(3) : Reserve.Running,
            Devices = OneIn(5) ? [RandomRule()] : [],
            Exclude = OneIn(5) ? [RandomRule()] : [],
            ColdPlug = OneIn(5),
        };
    }

    private Rule RandomRule() =>
        OneIn(2) ? new(Place.Start) { Id = ModelHost.RareId } : new(Place.Start) { Class = "mass-storage" };

    private string RestartDaemon()
    {
        // It has taken in what it was told, or the user would expect what no daemon has heard of.
        _thread.ResultOf(Daemon.AskAsync());
        Daemon.Kill();
        _user.DaemonDied();
        if (OneIn(3))
        {
            _config = RandomConfig();
        }

        _daemons.Add(new ModelDaemon(_host, _thread.Time, _config, Daemon));
        return $"kill the daemon, start with {Describe(_config)}";
    }

    private void Heal()
    {
        AnnounceSleep(false);
        _host.Vms.FindAll(vm => vm.IsFrozen).ForEach(vm => vm.Thaw());
        _host.Vms.FindAll(vm => vm.IsLocked).ForEach(vm => vm.SetLocked(false));
        foreach (var device in _host.Devices.Values)
        {
            device.IsMounted = false;
            device.IsUnreadable = false;
        }

        if (_lostEvents)
        {
            Daemon.Debouncer.PostLoss();
        }

        Wait();
    }

    /// <summary>A program that ends gives back the drivers that it has displaced.</summary>
    private void EndRivals()
    {
        foreach (var device in _host.Devices.Values.Where(device => device.IsClaimedByRival))
        {
            _host.Reset(device);
            Daemon.Debouncer.Post(new Uevent(UeventAction.Bind, device.Usb.Port, IsInterface: true));
        }

        Wait();
    }

    private void Wait(int rounds = 12)
    {
        for (int round = 0; round < rounds; round++)
        {
            _thread.Advance(TimeSpan.FromMinutes(1));
        }
    }
}
