using System.Text.Json;
using System.Text.Json.Nodes;
using Hotplugger.Config;
using Hotplugger.Usb;
using Hotplugger.Vms;

namespace Hotplugger.Tests.Pipeline.Model;

/// <summary>A QEMU that can die, freeze, fail a command, and run one after its sender has given up.</summary>
internal sealed class ModelQemu(ModelHost host, string name)
{
    private readonly Dictionary<DeviceKey, ModelAccess> _senders = [];
    private readonly Queue<(DeviceKey Key, Func<Refusal?> Run)> _overdue = [];
    private Action? _changed;

    public string Name => name;

    public bool IsRunning { get; private set; }

    public bool IsFrozen { get; private set; }

    public int Failures { get; set; }

    /// <summary>False for an entry that QEMU has closed.</summary>
    public Dictionary<DeviceKey, bool> Entries { get; } = [];

    // A descriptor that is on its way keeps the device open too.
    public bool HasOpen(DeviceKey key) => Entries.GetValueOrDefault(key) || _overdue.Any(command => command.Key == key);

    public ModelAccess? HandedOverBy(DeviceKey key) => _senders.GetValueOrDefault(key);

    public void SetRunning(bool running)
    {
        (IsRunning, IsFrozen) = (running, false);
        Entries.Clear();
        _overdue.Clear();
        _changed?.Invoke();
    }

    public void Freeze() => IsFrozen = IsRunning;

    public void Thaw()
    {
        IsFrozen = false;
        while (_overdue.TryDequeue(out var command)) command.Run();
        _changed?.Invoke();
    }

    public void LoadSnapshot()
    {
        if (IsFrozen) return;
        foreach (var key in Entries.Keys.ToList()) Entries[key] = false;
        _changed?.Invoke();
    }

    public IVm Connect(ModelAccess daemon, Action changed)
    {
        if (!daemon.IsDead) _changed = changed;
        return new Connection(this, daemon);
    }

    private Refusal? Add(DeviceKey key)
    {
        if (Failures > 0) return new(RefusalKind.Failed, $"failure {Failures--}");
        if (host.Find(key) is not { } device) return new(RefusalKind.Failed, "gone");
        if (host.Vms.Find(other => other.Entries.GetValueOrDefault(key)) is { } holder) host.Violations.Add($"{key.Port} went to {name} while {holder.Name} had it");
        if (device.IsMounted) host.Violations.Add($"{key.Port} was taken while mounted");
        if (!Entries.TryAdd(key, true)) host.Violations.Add($"{key.Port} was added to {name} twice");
        device.HasDrivers = false;
        return null;
    }

    private Refusal? Remove(DeviceKey key)
    {
        if (Failures > 0) return new(RefusalKind.Later, $"failure {Failures--}");
        if (Entries.Remove(key, out bool wasOpen) && wasOpen) host.Find(key)?.HasDrivers = !host.Claimed.Contains(key.Port);
        return null;
    }

    private sealed class Connection(ModelQemu vm, ModelAccess daemon) : IVm
    {
        private static readonly Refusal NoAnswer = new(RefusalKind.Later, "no answer");

        private bool _wasGreeted;

        public async Task<VmView> InspectAsync(VmConfig config, CancellationToken stop)
        {
            await TravelAsync();
            _wasGreeted = vm.IsRunning && (_wasGreeted || !vm.IsFrozen);
            // A freeze shows only once something has gone unanswered.
            return !vm.IsRunning ? new(VmState.Off, "is off")
                : !_wasGreeted || vm._overdue.Count > 0 ? new(VmState.Stalled, "is frozen")
                : new(VmState.Running) { Devices = [.. vm.Entries.Select(entry => new GuestDevice(entry.Key, entry.Value))] };
        }

        public Task<Refusal?> CheckAsync(UsbDevice device, VmConfig config, CancellationToken stop) => Task.FromResult<Refusal?>(null);

        public Task<Refusal?> AttachAsync(UsbDevice device, VmConfig config, CancellationToken stop)
        {
            if (!daemon.IsDead) vm._senders[device.Key] = daemon;
            return SendAsync(device.Key, () => vm.Add(device.Key));
        }

        public Task<Refusal?> DetachAsync(DeviceKey device, CancellationToken stop) => SendAsync(default, () => vm.Remove(device));

        public Task<VmSurvey?> SurveyAsync(VmConfig config, CancellationToken stop) => throw new NotSupportedException();

        public Task<(JsonElement Reply, string? Problem)> ExecuteAsync(string command, JsonObject? arguments, CancellationToken stop) => throw new NotSupportedException();

        public void Dispose() => _wasGreeted = false;

        private async Task<Refusal?> SendAsync(DeviceKey opens, Func<Refusal?> command)
        {
            await TravelAsync();
            if (vm.IsFrozen) vm._overdue.Enqueue((opens, command));
            var refusal = vm.IsRunning && !vm.IsFrozen ? command() : NoAnswer;
            await TravelAsync();
            return refusal;
        }

        private async Task TravelAsync()
        {
            await Task.Yield();
            if (daemon.IsDead) await new TaskCompletionSource().Task;
        }
    }
}
