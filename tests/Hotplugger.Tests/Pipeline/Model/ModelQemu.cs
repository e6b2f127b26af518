using System.Text.Json;
using Hotplugger.Config;
using Hotplugger.Pipeline;
using Hotplugger.Pipeline.Booting;
using Hotplugger.Usb;
using Hotplugger.Usb.Drivers;
using Hotplugger.Vms;

namespace Hotplugger.Tests.Pipeline.Model;

/// <summary>A QEMU that can die, freeze, pause, sleep, fail a command, run one after its sender has given up, and close a device unasked.</summary>
internal sealed class ModelQemu(ModelHost host, string name)
{
    private readonly Dictionary<DeviceKey, ModelAccess> _senders = [];
    private readonly Queue<(DeviceKey Key, Func<Refusal?> Run)> _overdue = [];
    private Action? _changed;

    /// <summary>Counts the changes that a connection is told of, or makes itself.</summary>
    private int _events;
    private int _starts;

    public string Name => name;

    /// <summary>Another at each start, and above any real one.</summary>
    public int ProcessId => (name[0] * 100_000) + _starts;

    public TimeSpan StartedAt { get; private set; }

    /// <summary>cold_plug has paused it, and has yet to resume it.</summary>
    public bool IsHeldAtItsStart { get; private set; }

    public bool IsRunning { get; private set; }

    public bool IsFrozen { get; private set; }

    /// <summary>Null while its guest runs.</summary>
    public PauseCause? Pause { get; private set; }

    /// <summary>It takes no device, as while it migrates.</summary>
    public bool IsLocked { get; private set; }

    /// <summary>As under Proxmox, no event tells of a pause.</summary>
    public bool HidesPauses { get; init; }

    public int Wakes { get; private set; }

    public int Failures { get; set; }

    /// <summary>It says whether it has a place for a device only when this has ended.</summary>
    public Task Slowness { get; set; } = Task.CompletedTask;

    /// <summary>False for an entry that QEMU has closed.</summary>
    public Dictionary<DeviceKey, bool> Entries { get; } = [];

    // A descriptor that is on its way keeps the device open too.
    public bool HasOpen(DeviceKey key) => Entries.GetValueOrDefault(key) || _overdue.Any(command => command.Key == key);

    public bool HasBeen(int? pid) => pid / 100_000 == name[0];

    public ModelAccess? HandedOverBy(DeviceKey key) => _senders.GetValueOrDefault(key);

    public void SetRunning(bool running)
    {
        IsRunning = running;
        IsHeldAtItsStart = false;
        StartedAt = host.Time.Now();
        _starts += running ? 1 : 0;
        Pause = null;
        IsLocked = false;
        IsFrozen = false;
        Entries.Clear();
        _overdue.Clear();
        foreach (var device in host.Devices.Values.Where(device => device.ClaimedFor == this))
        {
            device.ClaimedFor = null;
        }

        SendEvent();
    }

    public void SetPause(PauseCause? cause)
    {
        Pause = IsRunning ? cause : null;
        IsHeldAtItsStart = false;
        if (!HidesPauses)
        {
            SendEvent();
        }
    }

    public void SetLocked(bool isLocked)
    {
        IsLocked = isLocked && IsRunning;
        SendEvent();
    }

    public void Freeze() => IsFrozen = IsRunning;

    public void Thaw()
    {
        IsFrozen = false;
        while (_overdue.TryDequeue(out var command))
        {
            command.Run();
        }

        SendEvent();
    }

    public void LoadSnapshot()
    {
        if (IsFrozen)
        {
            return;
        }

        Entries.Keys.ToList().ForEach(Close);
        SendEvent();
    }

    /// <summary>Sends no event, and keeps the entry.</summary>
    public void Close(DeviceKey key)
    {
        if (Entries[key] && host.Find(key) is { } device)
        {
            host.Reset(device);
            device.Signal(DeviceSign.Closed);
        }

        Entries[key] = false;
    }

    public IVm Connect(ModelAccess daemon, Action changed)
    {
        if (!daemon.IsDead)
        {
            _changed = changed;
        }

        return new Connection(this, daemon);
    }

    private void SendEvent()
    {
        _events++;
        _changed?.Invoke();
    }

    private Refusal? Fail(RefusalKind kind)
    {
        Failures--;
        return new Refusal(kind, "it was told to fail");
    }

    // As under libvirt, nothing is claimed ahead of the attach.
    private Refusal? Add(DeviceKey key)
    {
        if (Failures > 0)
        {
            return Fail(RefusalKind.Failed);
        }

        if (host.Find(key) is not { } device)
        {
            return new(RefusalKind.Failed, "gone");
        }

        if (host.Vms.Find(other => other.Entries.GetValueOrDefault(key)) is { } holder)
        {
            host.Violations.Add($"{key.Port} went to {name} while {holder.Name} had it");
        }

        if (device.IsMounted || device.Usb.IsHub)
        {
            host.Violations.Add($"{key.Port} was taken, though it is mounted or a hub");
        }

        if (!Entries.TryAdd(key, true))
        {
            host.Violations.Add($"{key.Port} was added to {name} twice");
        }

        device.HasDrivers = false;
        return null;
    }

    /// <summary>As the real one, it makes sure of the process and the time just before the reset.</summary>
    private Refusal? RestartPaused(int pid, TimeSpan notAfter)
    {
        if (pid != ProcessId || Pause is not null || host.Time.Now() > notAfter)
        {
            return FirmwareRestart.Overtaken;
        }

        // The time between the verdict and the call is the model's own.
        if (host.Time.Now() - StartedAt > 2 * StartJudge.LongestRunTime)
        {
            host.Violations.Add($"{name} was reset long after its start");
        }

        SetPause(PauseCause.Asked);
        IsHeldAtItsStart = true;
        return null;
    }

    private Refusal? Resume()
    {
        if (IsHeldAtItsStart)
        {
            SetPause(null);
        }

        return null;
    }

    private Refusal? Wake()
    {
        Wakes++;
        Pause = Pause == PauseCause.Asleep ? null : Pause;
        return null;
    }

    private Refusal? Remove(DeviceKey key)
    {
        if (Failures > 0)
        {
            return Fail(RefusalKind.Later);
        }

        if (Entries.ContainsKey(key))
        {
            Close(key);
            Entries.Remove(key);
        }

        return null;
    }

    private sealed class Connection(ModelQemu vm, ModelAccess daemon) : IVm
    {
        private static readonly Refusal NoAnswer = new(RefusalKind.Later, "no answer");

        private IReadOnlyList<GuestDevice> _devices = [];
        private Readiness _readiness = new Readiness.Unknown();
        private int _eventsSeen = -1;
        private bool _isReadinessInDoubt;
        private bool _wasGreeted;

        public int? ProcessId => vm.ProcessId;

        public void Doubt() => _eventsSeen = -1;

        public void DoubtReadiness() => _isReadinessInDoubt = true;

        public async Task<VmView> InspectAsync(VmConfig config, CancellationToken stop)
        {
            if (_isReadinessInDoubt)
            {
                _isReadinessInDoubt = false;
                await SendAsync(default, () => null);
            }

            await TravelAsync();
            _wasGreeted = vm.IsRunning && (_wasGreeted || !vm.IsFrozen);
            if (!vm.IsRunning)
            {
                return VmView.Gone("is off");
            }

            // A freeze shows only once something has gone unanswered.
            if (!_wasGreeted || vm._overdue.Count > 0)
            {
                return VmView.Silent("is frozen");
            }

            if (_eventsSeen != vm._events)
            {
                _eventsSeen = vm._events;
                _devices = [.. vm.Entries.Select(entry => new GuestDevice(entry.Key, entry.Value))];
                _readiness = vm.Pause is { } cause ? new Readiness.Paused(cause) : new Readiness.Ready();
            }

            var readiness = vm.IsLocked ? new Readiness.NotNow("is locked") : _readiness;
            return new VmView(readiness) { Devices = _devices, HidesPauses = vm.HidesPauses };
        }

        public async Task<Refusal?> CheckAsync(UsbDevice device, VmConfig config, CancellationToken stop)
        {
            await vm.Slowness;
            return null;
        }

        public Task<Refusal?> AttachAsync(UsbDevice device, VmConfig config, PortWishes wishes, CancellationToken stop)
        {
            if (!daemon.IsDead)
            {
                vm._senders[device.Key] = daemon;
            }

            return SendAsync(device.Key, () => vm.Add(device.Key));
        }

        public Task<Refusal?> DetachAsync(IReadOnlyList<DeviceKey> devices, CancellationToken stop) =>
            Refusal.FirstOfAsync(devices, device => SendAsync(default, () => vm.Remove(device)));

        public Task<VmSurvey?> SurveyAsync(VmConfig config, CancellationToken stop) =>
            throw new NotSupportedException();

        public VmStart Start => VmStart.Cold;

        public Task<Upkeep> TendAsync(CancellationToken stop) => Task.FromResult(new Upkeep());

        public Task<Refusal?> WakeAsync(CancellationToken stop) => SendAsync(default, vm.Wake);

        public Task<List<int>> ListCpuThreadsAsync(CancellationToken stop) => Task.FromResult<List<int>>([]);

        public Task<Refusal?> RestartPausedAsync(TimeSpan mayRunFor, CancellationToken stop)
        {
            var (pid, notAfter) = (vm.ProcessId, daemon.Now + mayRunFor);
            return SendAsync(default, () => vm.RestartPaused(pid, notAfter));
        }

        public Task<Refusal?> ResumeAsync(CancellationToken stop) => SendAsync(default, vm.Resume);

        public Task<VmDefinition> ReadDefinitionAsync(CancellationToken stop) => throw new NotSupportedException();

        public Task<QmpOutcome> ExecuteAsync(string command, JsonElement? arguments, CancellationToken stop) =>
            throw new NotSupportedException();

        public void Dispose() => _wasGreeted = false;

        private async Task<Refusal?> SendAsync(DeviceKey opens, Func<Refusal?> command)
        {
            await TravelAsync();
            if (vm.IsFrozen)
            {
                vm._overdue.Enqueue((opens, command));
            }

            var refusal = vm.IsRunning && !vm.IsFrozen ? command() : NoAnswer;
            vm._events++;
            await TravelAsync();
            return refusal;
        }

        private async Task TravelAsync()
        {
            await Task.Yield();
            if (daemon.IsDead)
            {
                await new TaskCompletionSource().Task;
            }
        }
    }
}
