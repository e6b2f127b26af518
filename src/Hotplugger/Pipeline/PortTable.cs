using Hotplugger.Config;
using Hotplugger.Usb;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline;

/// <summary>
/// What is plugged in and which VM should have it. Whatever changes, it ends in <see cref="Settle"/>.
/// Only the matcher's task touches it.
/// </summary>
internal sealed class PortTable
{
    private readonly IUsbTree _usb;
    private readonly TimeProvider _time;
    private readonly Announcer _announcer;
    private readonly Action<Guest> _startAttacher;
    private readonly Dictionary<UsbPort, Slot> _slots = [];
    private readonly Dictionary<VmEndpoint, Guest> _guests = [];
    private readonly Dictionary<UsbPort, PortHistory> _histories = [];
    private readonly Dictionary<UsbPort, string> _unreadable = [];
    private readonly HashSet<UsbPort> _suspects = [];
    private Action<Traces>? _remember;

    public PortTable(IUsbTree usb, IUsbHost host, TimeProvider time, Announcer announcer, Action<Guest> startAttacher)
    {
        (_usb, _time, _announcer, _startAttacher) = (usb, time, announcer, startAttacher);
        Revisits = new Revisits(time);
        Keeper = new HostKeeper(this, host, announcer);
        Topology = new Topology(usb);
        Claims = new Claims(Config, Topology);
    }

    public Configuration Config { get; private set; } = new([]);

    public Overrides Overrides { get; private set; } = Overrides.None;

    public Topology Topology { get; private set; }

    public Claims Claims { get; private set; }

    public Revisits Revisits { get; }

    public HostKeeper Keeper { get; }

    public GuestPortMemory GuestPorts { get; set; } = new(new([]), _ => { });

    public IEnumerable<Slot> Slots => _slots.Values;

    public Guest GuestOf(VmConfig vm) => _guests[vm.Endpoint];

    public Slot? SlotAt(UsbPort port) => _slots.GetValueOrDefault(port);

    public Slot? SlotOf(DeviceKey key) => SlotAt(key.Port) is { } slot && slot.Key == key ? slot : null;

    public PortHistory HistoryOf(UsbPort port) => _histories.GetValueOrDefault(port) ?? (_histories[port] = new PortHistory());

    /// <summary>A device that cannot be read just now is left where it is.</summary>
    public bool BelongsIn(Guest guest, DeviceKey key) =>
        SlotOf(key) is { } slot ? slot.Target == guest : _unreadable.ContainsKey(key.Port) && !guest.IsRetiring;

    /// <param name="previous">What the last daemon left.</param>
    /// <param name="remember">Stores what the next one needs to know.</param>
    public void Start(Configuration config, Overrides overrides, Traces previous, Action<Traces> remember)
    {
        (Overrides, _remember) = (overrides, remember);
        foreach (var vm in previous.Config.Vms) Enlist(vm);
        _suspects.UnionWith(previous.Suspects(Topology, overrides).Union(new Traces(config, []).Suspects(Topology, overrides)).Intersect(_usb.Occupied()));
        Load(config);
    }

    public PortWishes WishesOf(Slot slot, Guest guest) =>
        GuestPorts.WishesOf(slot.Device.Socket, guest.Config, Claims.PositionOf(slot.Key.Port, guest.Config));

    /// <summary>Has the VM give the device up and get it anew.</summary>
    public void MarkDead(Guest guest, DeviceKey key, DeviceFault fault)
    {
        if (guest.Held.GetValueOrDefault(key) is not { Stage: not Stage.Dead } holding || SlotOf(key) is not { } slot) return;
        if (holding.Stage == Stage.Live) _announcer.Detached(guest, slot.Device, fault.Cause);
        (holding.Stage, holding.Fault) = (Stage.Dead, fault);
        slot.History.Dropped(fault, _time.Now());
        slot.IsBeingMended = slot.BelongsToVms = true;
        guest.Bell.Ring();
        Settle(slot);
    }

    /// <summary>Has each device in a VM looked at.</summary>
    public void DoubtAll()
    {
        foreach (var guest in _guests.Values)
        {
            foreach (var key in guest.Held.Keys) guest.Signs.Add(key, DeviceSign.Question);
        }
    }

    /// <summary>A device may have come while the port was claimed, and not have been seen yet.</summary>
    public void Released(UsbPort port)
    {
        var known = SlotAt(port)?.Device.Usb;
        var (device, problem) = _usb.Read(port, known);
        if (problem is not null || (device is not null && device.Key != known?.Key)) _suspects.Add(port);
    }

    public void Load(Configuration config)
    {
        Config = config;
        foreach (var guest in _guests.Values) guest.IsRetiring = true;
        foreach (var vm in config.Vms) Enlist(vm).IsRetiring = false;
        Remember();
        foreach (var history in _histories.Values) history.Clear();
        Rescan();
        foreach (var guest in _guests.Values) guest.Bell.Ring();
    }

    public void Override(Overrides overrides)
    {
        Overrides = overrides;
        Remember();
        Rescan();
    }

    public void Retire(Guest guest)
    {
        _guests.Remove(guest.Config.Endpoint);
        _announcer.Retired(guest);
        if (_guests.Count == Config.Vms.Count) Remember();
    }

    public void Rescan()
    {
        Topology = new Topology(_usb);
        Claims = new Claims(Config, Topology, Overrides);
        _announcer.WarnOfPorts(Config, Topology);
        foreach (var port in _usb.Occupied().Union(_slots.Keys).Union(_unreadable.Keys).ToList()) Read(port, justPlugged: false);
        Keeper.TendEmptyPorts();
        foreach (var slot in _slots.Values) Match(slot);
        DoubtAll();
    }

    public void Look(UsbPort port)
    {
        if (Topology.BusOf(port) is null)
        {
            // Either its controller's event is still on the way, or the controller is gone.
            if (_slots.ContainsKey(port) || _usb.Read(port) != default) Rescan();
            return;
        }

        var before = _slots.GetValueOrDefault(port);
        Read(port, justPlugged: true);
        if (_slots.GetValueOrDefault(port) is not { } slot) return;
        if (slot == before) slot.Hurry();
        foreach (var holder in slot.Holders) holder.Signs.Add(slot.Key, DeviceSign.DriverChanged);
        // A guest can change attributes that rules read, so a claim is not made anew at each event.
        if (slot == before && !slot.Claim.IsProvisional) Settle(slot);
        else Match(slot);
    }

    /// <summary>Notices an unplug whose event is still on the way.</summary>
    public void Verify(Slot slot)
    {
        if (_usb.Read(slot.Key.Port, slot.Device.Usb).Device?.Key != slot.Key) Look(slot.Key.Port);
    }

    /// <summary>Works out where the device belongs now, and wakes the attachers that have to act.</summary>
    public void Settle(Slot slot)
    {
        if (slot.ChooseTarget() is var target && target != slot.Target) slot.Aim(target, _time.Now());
        foreach (var holder in slot.Holders.Where(holder => holder != target)) holder.Bell.Ring();
        if (slot.Holders.Count == 0) target?.Bell.Ring();
        Keeper.Tend(slot);
        _announcer.Update(slot);
    }

    private void Remember() => _remember?.Invoke(new Traces(
        new([.. _guests.Values.OrderBy(guest => guest.IsRetiring).Select(guest => guest.Config)]),
        [.. Slots.Where(slot => slot.IsDisturbed || slot.Holders.Count > 0).Select(slot => slot.Key.Port).Union(_suspects).Union(Keeper.Claimed)]));

    private Guest Enlist(VmConfig vm)
    {
        if (!_guests.TryGetValue(vm.Endpoint, out var guest)) _startAttacher(_guests[vm.Endpoint] = guest = new Guest(vm));
        guest.Config = vm;
        return guest;
    }

    private void Read(UsbPort port, bool justPlugged)
    {
        var known = _slots.GetValueOrDefault(port);
        var (device, problem) = _usb.Read(port, known?.Device.Usb);
        if (known is not null && known.Key == device?.Key) return;
        if (known is not null) Remove(known);

        bool wasUnreadable = _unreadable.Remove(port);
        if (device is not null && Topology.BusOf(port) is { } bus) Add(new NamedDevice(device, bus.StableName(port), bus.DevPath(port)) { Socket = Topology.SocketName(port) }, wasUnreadable, justPlugged && !wasUnreadable);
        else if (device is not null || problem is not null) PutOffReading(port, problem ?? "its controller cannot be read");
        // What a VM was left with meanwhile can be judged now.
        if (wasUnreadable && !_unreadable.ContainsKey(port)) foreach (var guest in _guests.Values) guest.Bell.Ring();
    }

    private void PutOffReading(UsbPort port, string problem)
    {
        const int QuietTries = 4;
        _unreadable[port] = problem;
        if (Revisits.Add(port) == QuietTries) _announcer.Warn($"Cannot read the device on {Topology.NameOf(port)} ({problem}); still trying");
    }

    private void Add(NamedDevice device, bool mayBeHeld, bool isFresh)
    {
        var port = device.Usb.Port;
        // What comes and goes with its hub, as behind a KVM switch, is not flapping.
        // A child that was read before its hub has its history already, so that is cleared, not replaced.
        if (device.Usb.IsHub) foreach (var below in _histories.Keys.Where(port.Contains)) _histories[below].Clear();

        var slot = _slots[port] = new Slot(device, HistoryOf(port))
        {
            Claim = Claims.Of(device.Usb),
            IsDisturbed = _suspects.Remove(port),
            BelongsToVms = isFresh,
            FreshUntil = isFresh ? _time.Now() + PortHistory.Moment : TimeSpan.Zero,
        };
        slot.History.Arrived(device.Usb, _time.Now());
        foreach (var guest in mayBeHeld ? _guests.Values.Where(guest => guest.Held.ContainsKey(slot.Key)) : [])
        {
            slot.Holders.Add(guest);
            slot.IsDisturbed = true;
            guest.Held[slot.Key].Device = device;
        }
        _announcer.Plugged(slot);
    }

    private void Remove(Slot slot)
    {
        _slots.Remove(slot.Key.Port);
        slot.History.Left(_time.Now());
        foreach (var guest in slot.Candidates) guest.Claimed.Remove(slot);
        foreach (var guest in slot.Holders) guest.Bell.Ring();
        Keeper.Vacated(slot);
        _announcer.Unplugged(slot);
    }

    private void Match(Slot slot)
    {
        foreach (var guest in slot.Candidates) guest.Claimed.Remove(slot);
        slot.Claim = Claims.Of(slot.Device.Usb);
        if (slot.Claim.IsProvisional) Revisits.Add(slot.Key.Port);
        slot.Candidates = [.. slot.Claim.Vms.Select(GuestOf)];
        foreach (var guest in slot.Candidates) guest.Claimed.Add(slot);
        Settle(slot);
    }
}
