using Hotplugger.Config;
using Hotplugger.Pipeline.Health;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Usb;
using Hotplugger.Usb.Drivers;
using Hotplugger.Usb.Wiring;

namespace Hotplugger.Pipeline.Records;

/// <summary>
/// All that the daemon knows. Only the coordinator's task touches it. Whoever changes something here marks
/// the port as unsettled, and the planner then works out what follows.
/// </summary>
internal sealed class Ledger(Announcer announcer, TimeProvider time)
{
    private readonly Dictionary<UsbPort, TrackedDevice> _devices = [];
    private readonly Dictionary<VmEndpoint, TrackedVm> _vms = [];
    private readonly Dictionary<UsbPort, PortHistory> _histories = [];
    private HashSet<UsbPort> _unsettled = [];

    public TimeSpan Now => time.Now();

    public Configuration Config { get; private set; } = Configuration.Empty;

    public Intent Intent { get; private set; } = Intent.None;

    /// <summary>Grows whenever the intent may have changed.</summary>
    public int IntentEdition { get; private set; }

    /// <summary>What is behind the change in hand. Each device that sets out because of it keeps this.</summary>
    public Cause Cause { get; set; } = Cause.Config;

    public Topology Topology { get; private set; } = Topology.Empty;

    public Matcher Matcher { get; private set; } = new(Configuration.Empty, Topology.Empty);

    public Reservations Reservations { get; } = new();

    public PortHolds Holds => field ??= new PortHolds(this);

    public HostSleep Sleep { get; } = new();

    /// <summary>Ports with a device that has yet to be read, or failed to read. What a VM has from there is left alone.</summary>
    public HashSet<UsbPort> Unread { get; } = [];

    /// <summary>Devices on which a call into the kernel has not returned in time.</summary>
    public HashSet<UsbPort> StuckLanes { get; } = [];

    public IReadOnlyCollection<TrackedDevice> Devices => _devices.Values;

    /// <summary>Retiring ones too.</summary>
    public IReadOnlyCollection<TrackedVm> Vms => _vms.Values;

    public TrackedVm VmOf(VmConfig vm) => _vms[vm.Endpoint];

    public TrackedDevice? DeviceAt(UsbPort port) => _devices.GetValueOrDefault(port);

    public TrackedDevice? Find(DeviceKey key) => DeviceAt(key.Port) is { } device && device.Key == key ? device : null;

    public PortHistory HistoryOf(UsbPort port)
    {
        _histories.TryAdd(port, new PortHistory());
        return _histories[port];
    }

    /// <summary>Forgets the failures on and below a port.</summary>
    public void ClearHistories(UsbPort port)
    {
        foreach (var below in _histories.Keys.Where(port.Contains))
        {
            _histories[below].Clear();
            _histories[below].Reconnects.ForgetLeaving();
        }
    }

    public void Unsettle(UsbPort port) => _unsettled.Add(port);

    public void Unsettle(IEnumerable<UsbPort> ports) => _unsettled.UnionWith(ports);

    public void UnsettleAll() =>
        Unsettle(_devices.Keys.Concat(Reservations.Ports).Concat(Config.HasReserve ? Topology.Ports : []));

    public HashSet<UsbPort> TakeUnsettled()
    {
        var taken = _unsettled;
        _unsettled = [];
        return taken;
    }

    /// <summary>Returns the VM's record if it is new, and so needs an attacher.</summary>
    public TrackedVm? Enlist(VmConfig config)
    {
        if (_vms.TryGetValue(config.Endpoint, out var known))
        {
            known.Config = config;
            return null;
        }

        _vms[config.Endpoint] = new TrackedVm(config);
        return _vms[config.Endpoint];
    }

    public void Retire(TrackedVm vm)
    {
        _vms.Remove(vm.Config.Endpoint);
        announcer.Retired(vm);
    }

    /// <summary>Its VMs must have been enlisted.</summary>
    public void SetConfig(Configuration config)
    {
        Config = config;
        Cause = Cause.Config;
        HashSet<VmEndpoint> listed = [.. config.Vms.Select(vm => vm.Endpoint)];
        foreach (var vm in Vms)
        {
            vm.IsRetiring = !listed.Contains(vm.Config.Endpoint);
            vm.Wake.Send();
        }

        foreach (var history in _histories.Values)
        {
            history.Clear();
        }
        foreach (var device in Devices)
        {
            device.RetryNow();
        }
        WarnOfPorts();
        SetIntent(Intent);
    }

    public void SetIntent(Intent intent)
    {
        Intent = intent.Within(Config);
        IntentEdition++;
        MatchAll();
    }

    public void SetAsleep(bool isAsleep)
    {
        if (isAsleep == Sleep.IsOn)
        {
            return;
        }
        if (isAsleep)
        {
            Sleep.Begin();
            foreach (var history in _histories.Values)
            {
                history.RecentUse.HostSleeps(time.Now());
            }
        }
        else
        {
            Sleep.Wake(time.Now());
            foreach (var history in _histories.Values)
            {
                history.RecentUse.HostWakes(time.Now());
            }
        }
        UnsettleAll();
    }

    public void EndSleepIfDue()
    {
        if (Sleep.EndsAt <= time.Now())
        {
            Sleep.End();
            Holds.EndAll(HoldCause.Sleep);
            UnsettleAll();
        }
    }

    /// <summary>Readings come in from many lanes, so one can bring an older topology than the last.</summary>
    public void SetTopology(Topology topology)
    {
        if (topology.Edition > Topology.Edition)
        {
            Topology = topology;
            Reservations.RenewAll();
            WarnOfPorts();
            MatchAll();
        }
    }

    public void Add(TrackedDevice device)
    {
        _devices[device.Port] = device;
        Match(device);
    }

    public void Remove(TrackedDevice device)
    {
        _devices.Remove(device.Port);
        SetOwners(device, []);
        Unsettle(device.Port);
    }

    public void Match(TrackedDevice device)
    {
        device.Ownership = Matcher.OwnerOf(device.Usb);
        bool keepsOwners = device.Ownership == Ownership.Unknown;
        SetOwners(
            device,
            keepsOwners ? [.. device.Owners.Where(vm => !vm.IsRetiring)] : [.. device.Ownership.Vms.Select(VmOf)]
        );
        Unsettle(device.Port);
    }

    public void Apply(TrackedDevice device, DeviceEvent happened)
    {
        var before = device.State;
        device.Apply(happened);
        if (device.State != before)
        {
            Unsettle(device.Port);
        }
    }

    /// <summary>For a device with no holder. It may be in a VM from before it was read, or in a second one.</summary>
    public void FindHolder(TrackedDevice device)
    {
        if (Vms.FirstOrDefault(vm => vm.Entries.ContainsKey(device.Key)) is not { } holder)
        {
            return;
        }

        var entry = holder.Entries[device.Key];
        entry.Attached = entry.IsOpen ? device.Named : null;
        Apply(
            device,
            entry.IsOpen ? new DeviceEvent.FoundWorking(holder) : new DeviceEvent.FoundBroken(holder, DeviceFault.Lost)
        );
    }

    /// <summary>Has the device's VM give it up and get it anew.</summary>
    public void MarkBroken(TrackedDevice device, DeviceFault fault)
    {
        if (
            device.State
            is not {
                Custody: Custody.Attaching or Custody.InVm or Custody.Detaching or Custody.Recalled,
                Holder: { } vm
            }
        )
        {
            return;
        }

        device.Cause = fault.ToCause();
        announcer.Detached(vm, vm.Entries[device.Key], device.Cause);
        device.History.Dropped(fault, time.Now());
        device.LostMount = device.Usb.IsDisk ? fault.Cause : null;

        // QEMU lets the host's drivers bind when it closes a device.
        device.Drivers.MayBeBound = true;
        Apply(device, new DeviceEvent.FoundBroken(vm, fault));
    }

    /// <summary>The same for a device that works.</summary>
    public void Recall(TrackedDevice device, Cause cause)
    {
        if (device.State is not { Custody: Custody.InVm, Holder: { } vm })
        {
            return;
        }

        device.Cause = cause;
        announcer.Detached(vm, vm.Entries[device.Key], cause);
        device.History.Recalled(time.Now());
        device.LostMount = null;
        Apply(device, new DeviceEvent.RecallAsked());
    }

    /// <summary>The devices in a socket, on either half and behind hubs.</summary>
    public List<TrackedDevice> Below(UsbPort port) =>
        [.. Devices.Where(device => Topology.Covering(device.Port).Contains(port))];

    /// <summary>Has each device that is in a VM examined.</summary>
    public void SignalAll(DeviceSign sign)
    {
        foreach (var device in Devices)
        {
            device.State.Holder?.Signs.Add(device.Key, sign);
        }
    }

    /// <summary>The ports of a stuck hub that are to be reserved or released, or else the stuck device's own.</summary>
    public List<UsbPort> PortsWaitingFor(UsbPort lane)
    {
        List<UsbPort> ports = [.. Topology.PortsOf(lane).Where(Reservations.IsBeingChanged)];
        return ports.Count > 0 ? ports : [lane];
    }

    public DeviceStatus StatusOf(TrackedDevice device) => DeviceStatus.Of(device, WaitOf(device.Port), Sleep.IsOn);

    /// <summary>What the port waits for in the kernel, if anything.</summary>
    public string? WaitOf(UsbPort port)
    {
        if (StuckLanes.Contains(port.Parent) && Reservations.IsBeingChanged(port))
        {
            return $"the kernel has locked its hub, {Topology.NameOf(port.Parent)}, as it does for up to a minute while a device there does not answer; 'journalctl -k' names that device";
        }

        return StuckLanes.Contains(port)
            ? "the kernel has not finished a call on it, as when it or a device beside or below it does not answer; see 'journalctl -k'"
            : null;
    }

    private static void SetOwners(TrackedDevice device, List<TrackedVm> owners)
    {
        foreach (var vm in device.Owners)
        {
            vm.Owned.Remove(device);
        }

        device.Owners = owners;
        owners.ForEach(vm => vm.Owned.Add(device));
    }

    private void WarnOfPorts()
    {
        if (Topology != Topology.Empty)
        {
            announcer.WarnOfPorts(Config, Topology);
        }
    }

    private void MatchAll()
    {
        Matcher = new Matcher(Config, Topology, Intent);
        foreach (var device in Devices)
        {
            Match(device);
        }

        UnsettleAll();
    }
}
