using System.Collections.Concurrent;
using Hotplugger.Config;
using Hotplugger.Hotkey;
using Hotplugger.Pipeline;
using Hotplugger.Pipeline.Records;
using Hotplugger.Usb;
using Hotplugger.Vms;

namespace Hotplugger.Control.Switching;

/// <summary>Keeps a reader running for each bus that a switched keyboard can be on, and tells it what to watch. It sees no key.</summary>
internal sealed class HotkeyReaders(Sysfs sysfs, Action pressed, Action<string> warn, TimeProvider time) : IDisposable
{
    /// <summary>usbhid may have yet to load, or QEMU to claim the device.</summary>
    private const int TriesForDescriptors = 10;

    private readonly ReportDescriptors _descriptors = new(sysfs);
    private readonly ConcurrentDictionary<int, ReaderLink> _links = [];
    private readonly ConcurrentDictionary<DeviceKey, List<WatchedInterface>> _interfaces = [];
    private readonly WakeSignal _wake = new();
    private volatile Wish _wish = new(Chord.None, [], []);

    public static IEnumerable<TrackedDevice> HidDevices(Ledger ledger) =>
        SwitchPosition.Devices(ledger).Where(device => device.Usb.Classes.Contains(Descriptors.HidClass));

    /// <summary>Also with no keyboard there yet, as a reader that started at the plug would miss the firmware's requests.</summary>
    public static List<int> BusesOf(Ledger ledger)
    {
        var slowHalves = ledger
            .Matcher.SwitchPorts.Select(ledger.Topology.SocketOf)
            .Where(port => !ledger.Topology.IsSuperSpeed(port));
        var ports = slowHalves.Concat(HidDevices(ledger).Select(device => device.Port));
        return [.. ports.Select(port => port.Bus).Distinct().Order()];
    }

    public bool IsReading(int bus) => _links.GetValueOrDefault(bus)?.IsConnected == true;

    public bool LacksDescriptorOf(DeviceKey device) =>
        _interfaces.GetValueOrDefault(device)?.Exists(one => one.ReportDescriptor is null) != false;

    /// <summary>Call it on the coordinator's task, after each change to the ledger.</summary>
    public void Observe(Ledger ledger)
    {
        var chord = ledger.Config.Switch?.Hotkey ?? Chord.None;
        if (chord == Chord.None && _wish.Chord == Chord.None)
        {
            return;
        }

        var wish =
            chord == Chord.None
                ? new Wish(chord, [], [])
                : new Wish(chord, BusesOf(ledger), [.. HidDevices(ledger).Select(Locate)]);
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
            last = wish;

            ReadDescriptors(wish);
            await TellReadersAsync(wish, stop);
            bool isComplete = !wish.Devices.Exists(device => LacksDescriptorOf(device.Key));
            alarm.Set(isComplete || tries >= TriesForDescriptors ? null : time.Now() + Backoff.After(tries));
        }
    }

    public void Dispose()
    {
        foreach (var link in _links.Values)
        {
            link.Dispose();
        }
    }

    private static Whereabouts Locate(TrackedDevice device) =>
        new(
            device.Key,
            device.State.Custody,
            device.State.Custody == Custody.InVm ? device.State.Holder?.ProcessId : null
        );

    private void ReadDescriptors(Wish wish)
    {
        foreach (var gone in _interfaces.Keys.Except(wish.Devices.Select(device => device.Key)))
        {
            _interfaces.TryRemove(gone, out _);
        }

        foreach (var device in wish.Devices.Where(device => LacksDescriptorOf(device.Key)))
        {
            _interfaces[device.Key] = [.. _descriptors.InterfacesOf(device.Key).Select(hid => Describe(device, hid))];
        }
    }

    private WatchedInterface Describe(Whereabouts device, HidInterface hid)
    {
        var key = device.Key;
        string? hex = _interfaces.GetValueOrDefault(key)?.Find(known => known.Number == hid.Number)?.ReportDescriptor;
        if (hex is null && _descriptors.Read(key, hid, device.Qemu) is { } bytes)
        {
            hex = Convert.ToHexString(bytes);
        }

        return new WatchedInterface(key.Number, key.Stamp, hid.Number, hid.Endpoint, hid.IsBootKeyboard, hex);
    }

    private async Task TellReadersAsync(Wish wish, CancellationToken stop)
    {
        foreach (int bus in _links.Keys.Except(wish.Buses))
        {
            _links.TryRemove(bus, out var link);
            link?.Dispose();
        }

        foreach (int bus in wish.Buses)
        {
            if (await TellReaderAsync(bus, wish, stop) is { } problem)
            {
                warn(
                    $"The hotkey does not work, as {ReaderLink.UnitOf(bus)} cannot be started: {problem}; restart the daemon"
                );
            }
        }
    }

    /// <summary>Returns what went wrong, or null.</summary>
    private async Task<string?> TellReaderAsync(int bus, Wish wish, CancellationToken stop)
    {
        try
        {
            bool isNew = !_links.ContainsKey(bus);
            var link = _links.GetOrAdd(bus, _ => new ReaderLink(bus, pressed));
            var onBus = wish.Devices.Where(device => device.Key.Port.Bus == bus);
            link.Tell(new WatchList(wish.Chord, [.. onBus.SelectMany(device => _interfaces[device.Key])]));
            return isNew ? await link.StartAsync(stop) : null;
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException or System.Net.Sockets.SocketException)
        {
            return e.Message;
        }
    }

    /// <summary>A change of any of these may bring the descriptor within reach.</summary>
    private sealed record Whereabouts(DeviceKey Key, Custody Custody, int? Qemu);

    private sealed record Wish(Chord Chord, List<int> Buses, List<Whereabouts> Devices)
    {
        public bool IsSameAs(Wish other) =>
            Chord == other.Chord && Buses.SequenceEqual(other.Buses) && Devices.SequenceEqual(other.Devices);
    }
}
