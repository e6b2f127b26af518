using Hotplugger.Config;
using Hotplugger.Pipeline.Records;
using Hotplugger.Usb;
using Hotplugger.Usb.Drivers;
using Hotplugger.Usb.Events;
using Hotplugger.Usb.Naming;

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
    private Configuration _config;
    private bool _lostEvents;

    // Enough of them would rightly make the daemon give up on a port.
    private int _strikesLeft = PortHistory.MaxFailures - 3;

    public ModelRun(int seed)
    {
        _random = new Random(seed);
        _thread = new SingleThread(seed);
        _host.Vms.AddRange("abc".Select(name => new ModelQemu(_host, name.ToString())));
        _config = RandomConfig();
        _story.Add($"seed {seed}: {Describe(_config)}");
        _daemons.Add(new ModelDaemon(_host, _thread.Time, _config));
    }

    private ModelDaemon Daemon => _daemons[^1];

    public void Run()
    {
        for (int count = 0; count < Mishaps; count++)
        {
            _story.Add(Mishap());
            _thread.Run(OneIn(3) ? 500 : _random.Next(24));
            if (OneIn(4))
            {
                _thread.Time.Advance(TimeSpan.FromMilliseconds(_random.Next(3000)));
            }
        }

        var oracle = new ModelOracle(_host, _config);
        Heal();
        _host.Violations.AddRange(oracle.UnusableDevices());
        EndRivals();
        _host.Violations.AddRange(oracle.Differences());
        _host.Violations.AddRange(_daemons.SelectMany(daemon => daemon.Crashes));
        Assert.True(_host.Violations.Count == 0, string.Join('\n', _host.Violations.Concat(_story)));
    }

    public void Dispose() => _thread.Dispose();

    private static string Describe(Configuration config)
    {
        var vms = config.Vms.Select(vm =>
            $"{vm.Name} {vm.Reserve} {string.Join(',', vm.Ports.Select(entry => entry.Name))}"
        );
        return string.Join("; ", vms);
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
        switch (_random.Next(27))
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
            default:
                _config = RandomConfig();
                Daemon.Reload(_config);
                return $"reload {Describe(_config)}";
        }
    }

    private string Plug(UsbPort port)
    {
        Unplug(port);
        var device = _host.Plug(port, isHub: port == ModelHost.HubPort && !OneIn(4), isDisk: OneIn(3));
        device.IsUnreadable = OneIn(8);
        Send(UeventAction.Add, port);
        if (!OneIn(8))
        {
            Send(UeventAction.Bind, port);
        }

        return $"plug {port}, hub {device.Usb.IsHub}, unreadable {device.IsUnreadable}";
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

    private Configuration RandomConfig() =>
        new([.. _host.Vms.Where(_ => !OneIn(5)).OrderBy(_ => _random.Next()).Select(RandomVm)]);

    private VmConfig RandomVm(ModelQemu vm)
    {
        var ports = ModelHost.Ports.Where(port => OneIn(2 * port.Depth));
        return new VmConfig(vm.Name, new VmEndpoint(vm.Name))
        {
            Ports = [.. ports.Select(port => new PortEntry(new PortName(port.ToString(), port), Place.Start))],
            Delay = TimeSpan.FromSeconds(OneIn(6) ? 1 : 0),
            Reserve = OneIn(3) ? (Reserve)_random.Next(3) : Reserve.Never,
        };
    }

    private string RestartDaemon()
    {
        Daemon.Kill();
        if (OneIn(3))
        {
            _config = RandomConfig();
        }

        _daemons.Add(new ModelDaemon(_host, _thread.Time, _config, Daemon.Remembered));
        return $"kill the daemon, start with {Describe(_config)}";
    }

    private void Heal()
    {
        AnnounceSleep(false);
        _host.Vms.FindAll(vm => vm.IsFrozen).ForEach(vm => vm.Thaw());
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

    private void Wait()
    {
        for (int round = 0; round < 8; round++)
        {
            _thread.Advance(TimeSpan.FromMinutes(1));
        }
    }
}
