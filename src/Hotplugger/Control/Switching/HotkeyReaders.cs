using System.Collections.Concurrent;
using Hotplugger.Config;
using Hotplugger.Hotkey;
using Hotplugger.Pipeline;
using Hotplugger.Pipeline.Coordination;
using Hotplugger.Usb;
using Hotplugger.Vms;

namespace Hotplugger.Control.Switching;

/// <summary>Keeps a reader running for each bus that a switched keyboard can be on, and tells it what to watch. It sees no key.</summary>
internal sealed class HotkeyReaders(Sysfs sysfs, Action pressed, Action<string> warn, TimeProvider time) : IDisposable
{
    /// <summary>usbhid may have yet to load, or QEMU to claim the device.</summary>
    private const int TriesForDescriptors = 10;

    /// <summary>A reader that is missing for longer is not merely starting.</summary>
    public static readonly TimeSpan LongestStart = TimeSpan.FromSeconds(10);

    private readonly HidRequests _hid = new(sysfs);
    private readonly ConcurrentDictionary<int, ReaderLink> _links = [];
    private readonly ConcurrentDictionary<DeviceKey, List<WatchedInterface>> _interfaces = [];
    private readonly WakeSignal _wake = new();
    private volatile Wish _wish = Wish.None;
    private TimeSpan? _unwatchedSince;
    private bool _hasWarned;

    /// <summary>Why nothing watches the hotkey, with the remedy. Null if all is well, or there is none.</summary>
    public string? Problem
    {
        get
        {
            var wish = _wish;
            var unwatched = wish.Buses.Where(bus => _links.GetValueOrDefault(bus)?.IsConnected != true);
            return unwatched
                .Select(bus => $"nothing watches {wish.Chord.Word()}, as {WhyNoReader(bus)}")
                .FirstOrDefault();
        }
    }

    /// <summary>Also with no keyboard there yet, as a reader that started at the plug would miss the firmware's requests.</summary>
    public static List<int> BusesOf(SeenSwitch seen)
    {
        var slowHalves = seen.Ports.Select(seen.Topology.SocketOf).Where(port => !seen.Topology.IsSuperSpeed(port));
        var ports = slowHalves.Concat(HidDevices(seen).Select(device => device.Port));
        return [.. ports.Select(port => port.Bus).Distinct().Order()];
    }

    public bool LacksDescriptorOf(DeviceKey device) =>
        _interfaces.GetValueOrDefault(device)?.Exists(one => one.ReportDescriptor is null) != false;

    /// <summary>Call it after each change to the ledger.</summary>
    /// <param name="seen">Null if there is no switch.</param>
    public void Observe(SeenSwitch? seen)
    {
        var wish = seen is { Config.Hotkey: not Chord.None }
            ? new Wish(seen.Config, BusesOf(seen), seen.Topology.Edition, [.. HidDevices(seen).Select(Locate)])
            : Wish.None;
        if (!wish.IsSameAs(_wish))
        {
            _wish = wish;
            _wake.Send();
        }
    }

    /// <summary>Its first part, which removes what an earlier daemon has left, is done when it returns its task.</summary>
    public async Task RunAsync(CancellationToken stop)
    {
        ReaderLink.RemoveLeftovers();
        await Task.Yield();

        using var alarm = new Alarm(time, _wake.Send);
        Wish? last = null;
        int tries = 0;
        while (true)
        {
            await _wake.WaitAsync(stop);
            var wish = _wish;
            tries = ReferenceEquals(wish, last) ? tries + 1 : 0;
            bool isNewConfig = !ReferenceEquals(wish.Config, last?.Config);
            last = wish;

            ReadDescriptors(wish);
            await TellReadersAsync(wish, isNewConfig, stop);
            bool isComplete = !wish.Devices.Exists(device => LacksDescriptorOf(device.Key));
            TimeSpan? nextTry = isComplete || tries >= TriesForDescriptors ? null : time.Now() + Backoff.After(tries);
            alarm.Set(Clock.Earlier(nextTry, WarnIfUnwatched()));
        }
    }

    public void Dispose()
    {
        foreach (var link in _links.Values)
        {
            link.Dispose();
        }
    }

    private static IEnumerable<SeenDevice> HidDevices(SeenSwitch seen) =>
        seen.Devices.Where(device => device.Usb.Classes.Contains(Descriptors.HidClass));

    private static Whereabouts Locate(SeenDevice device) =>
        new(device.Usb.Key, device.Custody, device.Qemu, device.IsInRunningGuest);

    private static string WhyNoReader(int bus)
    {
        const string Retry = "then run 'systemctl reload hotpluggerd'";
        string node = HotkeyReader.NodeOf(bus);
        return File.Exists(node)
            ? $"its reader is not running; see 'journalctl -u {ReaderLink.UnitOf(bus)}', {Retry}"
            : $"there is no {node}; install the kernel's module usbmon, {Retry}";
    }

    /// <summary>Returns when to look again.</summary>
    private TimeSpan? WarnIfUnwatched()
    {
        if (Problem is not { } problem)
        {
            _unwatchedSince = null;
            _hasWarned = false;
            return null;
        }

        _unwatchedSince ??= time.Now();
        if (!_hasWarned && _unwatchedSince + LongestStart <= time.Now())
        {
            _hasWarned = true;
            warn($"The hotkey does not work: {problem}");
        }

        return _hasWarned ? null : _unwatchedSince + LongestStart;
    }

    private void ReadDescriptors(Wish wish)
    {
        foreach (var gone in _interfaces.Keys.Except(wish.Devices.Select(device => device.Key)))
        {
            _interfaces.TryRemove(gone, out _);
        }

        foreach (var device in wish.Devices.Where(device => LacksDescriptorOf(device.Key)))
        {
            _interfaces[device.Key] = [.. _hid.InterfacesOf(device.Key).Select(hid => Describe(device, hid))];
        }
    }

    private WatchedInterface Describe(Whereabouts device, HidInterface hid)
    {
        var key = device.Key;
        string? hex = _interfaces.GetValueOrDefault(key)?.Find(known => known.Number == hid.Number)?.ReportDescriptor;
        if (hex is null && _hid.ReadDescriptor(key, hid, device.Qemu) is { } bytes)
        {
            hex = Convert.ToHexString(bytes);
        }

        return new WatchedInterface(key.Number, key.Stamp, hid.Number, hid.Endpoint, hid.IsBootKeyboard, hex);
    }

    private async Task TellReadersAsync(Wish wish, bool isNewConfig, CancellationToken stop)
    {
        foreach (
            int bus in _links.Keys.Where(bus => !wish.Buses.Contains(bus) || _links[bus].RootHub != RootHubOf(bus))
        )
        {
            _links.TryRemove(bus, out var link);
            link?.Dispose();
        }

        foreach (int bus in wish.Buses)
        {
            if (await TellReaderAsync(bus, wish, isNewConfig, stop) is { } problem)
            {
                warn(
                    $"The hotkey does not work, as {ReaderLink.UnitOf(bus)} cannot be started: {problem}; restart the daemon"
                );
            }
        }
    }

    /// <summary>Returns what went wrong, or null.</summary>
    private async Task<string?> TellReaderAsync(int bus, Wish wish, bool isNewConfig, CancellationToken stop)
    {
        try
        {
            bool isNew = !_links.ContainsKey(bus);
            var link = _links.GetOrAdd(bus, Link);
            var onBus = wish.Devices.FindAll(device => device.Key.Port.Bus == bus);
            var inGuests = onBus.Where(device => device.IsInRunningGuest).Select(device => device.Key.Number);
            link.Tell(
                new WatchList(wish.Chord, [.. onBus.SelectMany(device => _interfaces[device.Key])], [.. inGuests])
            );

            // systemd gives up on a reader that keeps failing. A reload is the word to try again.
            return isNew || (isNewConfig && !link.IsConnected) ? await link.StartAsync(stop) : null;
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException or System.Net.Sockets.SocketException)
        {
            return e.Message;
        }
    }

    private DeviceKey? RootHubOf(int bus) => sysfs.KeyAt(new UsbPort(bus));

    private ReaderLink Link(int bus) =>
        new(bus, (device, endpoint) => Serve(bus, device, endpoint), _wake.Send) { RootHub = RootHubOf(bus) };

    private void Serve(int bus, byte number, byte endpoint)
    {
        if (number == 0)
        {
            pressed();
            return;
        }

        // The reader is trusted with nothing but the keyboards that it was told of.
        var device = _wish.Devices.Find(one => (one.Key.Port.Bus, one.Key.Number) == (bus, number));
        var watched = device is null
            ? null
            : _interfaces.GetValueOrDefault(device.Key)?.Find(one => one.Endpoint == endpoint);
        if (device is { IsInRunningGuest: true, Qemu: { } qemu } && watched is not null)
        {
            _ = Task.Run(() => _hid.ReadForGuest(device.Key, watched.Number, endpoint, qemu, time.Now()));
        }
    }

    /// <summary>A change of any of these may bring the descriptor within reach.</summary>
    private sealed record Whereabouts(DeviceKey Key, Custody Custody, int? Qemu, bool IsInRunningGuest);

    private sealed record Wish(SwitchConfig? Config, List<int> Buses, long Edition, List<Whereabouts> Devices)
    {
        public static Wish None { get; } = new(null, [], 0, []);

        public Chord Chord => Config?.Hotkey ?? Chord.None;

        public bool IsSameAs(Wish other) =>
            ReferenceEquals(Config, other.Config)
            && Edition == other.Edition
            && Buses.SequenceEqual(other.Buses)
            && Devices.SequenceEqual(other.Devices);
    }
}
