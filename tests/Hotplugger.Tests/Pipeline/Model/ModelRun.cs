using Hotplugger.Config;
using Hotplugger.Pipeline;
using Hotplugger.Usb;

namespace Hotplugger.Tests.Pipeline.Model;

/// <summary>One seeded sequence of mishaps against the real debouncer, matcher and attachers.</summary>
internal sealed class ModelRun : IDisposable
{
    private const int Mishaps = 30;

    private readonly Random _random;
    private readonly SingleThread _thread;
    private readonly ModelHost _host = new();
    private readonly List<string> _story = [];
    private readonly List<Task> _tasks = [];
    private (ModelAccess Access, Matcher Matcher, Debouncer Debouncer) _daemon;
    private Configuration _config;
    private Traces _remembered = Traces.None;
    private bool _lostEvents;

    // Enough of them would rightly make the daemon give up on a port.
    private int _strikesLeft = PortHistory.MaxFailures - 3;

    public ModelRun(int seed)
    {
        (_random, _thread) = (new Random(seed), new SingleThread(seed));
        _story.Add($"seed {seed}");
        _host.Vms.AddRange("abc".Select(name => new ModelQemu(_host, name.ToString())));
        _config = RandomConfig();
        StartDaemon();
    }

    public void Run()
    {
        for (int count = 0; count < Mishaps; count++)
        {
            _story.Add(Mishap());
            _thread.Run(_random.Next(3) == 0 ? 500 : _random.Next(12));
            if (_random.Next(4) == 0) _thread.Time.Advance(TimeSpan.FromMilliseconds(_random.Next(3000)));
        }
        Heal();
        _host.Violations.AddRange(Differences().Concat(_tasks.Where(task => task.IsFaulted).Select(task => $"{task.Exception}")));
        Assert.True(_host.Violations.Count == 0, string.Join('\n', _host.Violations.Concat(_story)));
    }

    public void Dispose() => _thread.Dispose();

    private string Mishap()
    {
        var port = new UsbPort(1).Child(1 + _random.Next(ModelHost.PortCount));
        var device = _host.Devices.GetValueOrDefault(port);
        var vm = _host.Vms[_random.Next(_host.Vms.Count)];
        switch (_random.Next(20))
        {
            case < 5:
                if (device is not null) Unplug(port);
                _host.Plug(port);
                bool unreadable = _host.Devices[port].IsUnreadable = _random.Next(8) == 0;
                Send(UeventAction.Add, port);
                if (_random.Next(8) > 0) Send(UeventAction.Bind, port);
                return $"plug {port}, unreadable {unreadable}";
            case < 7:
                Unplug(port);
                return $"unplug {port}";
            case < 12:
                vm.SetRunning(!vm.IsRunning);
                return $"{vm.Name} running {vm.IsRunning}";
            case < 14:
                if (vm.IsFrozen) vm.Thaw();
                else vm.Freeze();
                return $"{vm.Name} frozen {vm.IsFrozen}";
            case 14 when _strikesLeft-- > 0:
                vm.Failures++;
                return $"{vm.Name} will fail a command";
            case 15 when _strikesLeft-- > 0:
                vm.LoadSnapshot();
                return $"{vm.Name} loads a snapshot";
            case 16 when device is not null:
                device.IsMounted = device is { HasDrivers: true, IsMounted: false };
                return $"{port} mounted {device.IsMounted}";
            case 17:
                return RestartDaemon();
            default:
                var config = _config = RandomConfig();
                _tasks.Add(_daemon.Matcher.TellAsync(table => table.Load(config)));
                return $"reload {Describe(config)}";
        }
    }

    private static string Describe(Configuration config) =>
        string.Join("; ", config.Vms.Select(vm => $"{vm.Name} {vm.Reserve} {string.Join(',', vm.Ports.Select(entry => entry.Name))}"));

    private void Unplug(UsbPort port)
    {
        if (_host.Devices.Remove(port)) Send(UeventAction.Remove, port);
    }

    private void Send(UeventAction action, UsbPort port)
    {
        if (_random.Next(10) == 0) _lostEvents = true;
        else _daemon.Debouncer.Post(new Uevent(action, port));
    }

    private Configuration RandomConfig() => new([.. _host.Vms.Where(_ => _random.Next(5) > 0).OrderBy(_ => _random.Next()).Select(vm =>
        new VmConfig(vm.Name, new VmEndpoint(vm.Name))
        {
            Ports = [.. Enumerable.Range(1, ModelHost.PortCount).Where(_ => _random.Next(2) == 0)
                .Select(number => new PortEntry(new PortName($"1-{number}", new UsbPort(1).Child(number)), Place.Start))],
            Delay = TimeSpan.FromSeconds(_random.Next(6) == 0 ? 1 : 0),
            Reserve = _random.Next(3) == 0 ? (Reserve)_random.Next(3) : Reserve.Never,
        })]);

    private string RestartDaemon()
    {
        _daemon.Access.IsDead = true;
        _host.Claimed.Clear();
        if (_random.Next(3) == 0) _config = RandomConfig();
        StartDaemon();
        return $"kill the daemon, start with {Describe(_config)}";
    }

    private void StartDaemon()
    {
        var (access, config, previous) = (new ModelAccess(_host), _config, _remembered);
        var matcher = new Matcher(access, access, (endpoint, changed) => _host.Vms.First(vm => vm.Name == endpoint.Socket).Connect(access, changed), _thread.Time, _ => { }, default);
        _daemon = (access, matcher, new Debouncer(_thread.Time, matcher.LookAsync));
        _tasks.Add(matcher.TellAsync(table => table.Start(config, Overrides.None, previous, traces => _remembered = access.IsDead ? _remembered : traces)));
        _tasks.AddRange(matcher.RunAsync(_ => { }), _daemon.Debouncer.RunAsync(default));
    }

    private void Heal()
    {
        foreach (var vm in _host.Vms.Where(vm => vm.IsFrozen)) vm.Thaw();
        foreach (var device in _host.Devices.Values) (device.IsMounted, device.IsUnreadable) = (false, false);
        if (_lostEvents) _daemon.Debouncer.PostLoss();
        for (int round = 0; round < 8; round++) _thread.Advance(TimeSpan.FromMinutes(1));
    }

    /// <summary>What is wanted is worked out here from the config alone, with none of the pipeline's code.</summary>
    private IEnumerable<string> Differences()
    {
        foreach (var vm in _host.Vms.Where(vm => vm.Entries.Any(entry => !entry.Value || _host.Find(entry.Key) is null)))
            yield return $"{vm.Name} has a stale entry";

        foreach (var port in Enumerable.Range(1, ModelHost.PortCount).Select(new UsbPort(1).Child))
        {
            var listing = _config.Vms.Where(vm => vm.Ports.Any(entry => entry.Name.Port == port)).ToList();
            var running = listing.FindAll(vm => _host.Vms.Exists(qemu => qemu.Name == vm.Name && qemu.IsRunning));
            bool reserved = listing.Exists(vm => vm.Reserve == Reserve.Always) || running.Exists(vm => vm.Reserve == Reserve.Running);
            if (_host.Claimed.Contains(port) != reserved) yield return $"{port} should have reserved = {reserved}";
            if (_host.Devices.GetValueOrDefault(port) is not { } device) continue;

            var holders = _host.Vms.FindAll(vm => vm.HasOpen(device.Usb.Key));
            if (running.Count == 0 ? holders.Count > 0 : holders is not [var only] || !running.Exists(vm => vm.Name == only.Name))
                yield return $"{port} is in [{string.Join(' ', holders.Select(vm => vm.Name))}], wanted by [{string.Join(' ', running.Select(vm => vm.Name))}]";
            if (device.HasDrivers != (running.Count == 0 && !reserved)) yield return $"{port} has host drivers = {device.HasDrivers}";
        }
    }
}
