using System.Text.Json;
using Hotplugger.Config;
using Hotplugger.Usb;
using Hotplugger.Vms.Qmp;

namespace Hotplugger.Vms.Proxmox;

/// <summary>A VM of Proxmox VE, reached through Proxmox's own QMP socket.</summary>
internal sealed class ProxmoxVm : IVm
{
    private static readonly TimeSpan ConfigLimit = TimeSpan.FromSeconds(2);
    private static readonly VmView Silent = new(
        VmState.Stalled,
        "does not answer; it may be frozen, or another program holds its QMP socket, and its devices follow when it answers",
        Backoff.Poll
    );

    private readonly int _id;
    private readonly Sysfs _sysfs;
    private readonly TimeProvider _time;
    private readonly ProxmoxSocket _socket;
    private ProxmoxConfig _config;
    private Task<ProxmoxConfig?>? _configReading;
    private Qemu? _qemu;
    private int? _qemusPid;
    private VmView _view = new(VmState.Unknown);

    /// <summary>Why it gets nothing now, as a phrase that follows its name.</summary>
    private string? _obstacle;
    private bool _wasStartedByBackup;
    private volatile bool _isStale = true;

    public ProxmoxVm(int id, Sysfs sysfs, TimeProvider time, Action changed)
    {
        _id = id;
        _sysfs = sysfs;
        _time = time;
        _config = new ProxmoxConfig(id, "");
        _socket = new ProxmoxSocket(id, time, () =>
        {
            _isStale = true;
            changed();
        });
    }

    public int? ProcessId => _socket.ProcessId;

    public void Doubt() => _isStale = true;

    public async Task<VmView> InspectAsync(VmConfig config, CancellationToken stop)
    {
        if (_isStale || _view.LookAgain is not null)
        {
            _isStale = false;
            _view = await ReadAsync(stop);
        }
        else if (_view.State == VmState.Running)
        {
            _view = ViewOfQemu();
        }

        return _view;
    }

    public async Task<Refusal?> CheckAsync(UsbDevice device, VmConfig config, CancellationToken stop)
    {
        // No event tells of a lock.
        _obstacle = FindObstacle(await ReadConfigAsync(stop));
        if (_obstacle is not null)
        {
            return new Refusal(RefusalKind.Later, $"the VM {_obstacle}");
        }

        return await RunStepAsync(Qemu.NoAnswer, qemu => qemu.CheckAsync(device, config, stop), stop);
    }

    public async Task<Refusal?> AttachAsync(
        UsbDevice device,
        VmConfig config,
        PortWishes wishes,
        CancellationToken stop
    )
    {
        if (device.GoesByAddress)
        {
            await Udev.AwaitNodeAsync(device.Key, stop);
        }
        var refusal = await RunStepAsync(
            Qemu.NoAnswer,
            qemu => qemu.AddAsync(device, config, wishes, isTrusted: true, stop),
            stop
        );
        if (refusal is not null)
        {
            _isStale = true;
        }

        return refusal;
    }

    public Task<Refusal?> DetachAsync(DeviceKey device, CancellationToken stop)
    {
        _isStale = true;
        return RunStepAsync(Qemu.NoAnswer, qemu => qemu.RemoveAsync(device, stop), stop);
    }

    public Task<VmSurvey?> SurveyAsync(VmConfig config, CancellationToken stop) =>
        RunStepAsync<VmSurvey>(null, async qemu => await qemu.SurveyAsync(config.Hubs, stop), stop);

    public async Task<IReadOnlyList<OwnPassthrough>> ListOwnPassthroughAsync(CancellationToken stop)
    {
        var config = await ReadConfigAsync(stop);
        return [.. config?.OwnPassthrough() ?? []];
    }

    public async Task<QmpOutcome> ExecuteAsync(string command, JsonElement? arguments, CancellationToken stop)
    {
        _isStale = true;
        var outcome = await RunStepAsync<QmpOutcome>(
            null,
            async qemu => await qemu.ExecuteAsync(command, arguments, stop),
            stop
        );
        return outcome ?? Qemu.Unanswered;
    }

    public void Dispose() => _socket.Dispose();

    private async Task<VmView> ReadAsync(CancellationToken stop)
    {
        // Before connecting, as it can wait.
        var config = await ReadConfigAsync(stop);
        try
        {
            using var connection = await _socket.ConnectAsync(stop);
            if (connection is null)
            {
                _qemu = null;
                return Stopped(hasConfig: config is not null) with { LookAgain = _socket.LookAgain };
            }

            await QemuBehind(connection).RefreshAsync(stop);
        }
        catch (UnauthorizedAccessException e)
        {
            return VmView.Fault($"is left alone: {e.Message}");
        }
        catch (TimeoutException)
        {
            return Silent;
        }
        catch (IOException)
        {
            // Most likely it is ending, which the next look will show.
            return _view with { LookAgain = Backoff.After(tries: 2) };
        }

        _obstacle = FindObstacle(config);
        return ViewOfQemu();
    }

    private VmView ViewOfQemu()
    {
        var view = _qemu?.View ?? Silent;
        if (view.State != VmState.Running)
        {
            return view with { LookAgain = Backoff.Poll };
        }

        if (_obstacle is null)
        {
            return view with { LookAgain = view.LookAgain ?? _socket.LookAgain };
        }

        // It keeps what it has. With nothing, it has no claim to its ports either.
        return view.Devices.Count > 0
            ? view with
            {
                LookAgain = Backoff.Poll,
            }
            : new VmView(VmState.Off, _obstacle, Backoff.Poll);
    }

    private VmView Stopped(bool hasConfig) =>
        hasConfig
            ? new VmView(VmState.Off, "is not running")
            : new VmView(
                VmState.Off,
                $"is not running, and there is no {ProxmoxConfig.PathOf(_id)} now; if that lasts, check 'proxmox' against 'qm list'"
            );

    private string? FindObstacle(ProxmoxConfig? config)
    {
        if (config is null)
        {
            // So it is while a VM migrates here.
            return $"gets nothing until {ProxmoxConfig.PathOf(_id)} can be read; see 'systemctl status pve-cluster'";
        }

        // A backup starts a stopped VM without running it, and lifts its lock about when it ends it.
        _wasStartedByBackup = _qemu?.HasNeverRun == true && (_wasStartedByBackup || config.Lock == "backup");
        if (_wasStartedByBackup)
        {
            return "was started only for a backup; its devices follow when it runs";
        }

        return config.IsLockedForItsState ? $"is locked ({config.Lock}); its devices follow when that ends" : null;
    }

    /// <summary>Null if it cannot be read in time. A read that hangs is not started again.</summary>
    private async Task<ProxmoxConfig?> ReadConfigAsync(CancellationToken stop)
    {
        if (_configReading is not { IsCompleted: false })
        {
            _configReading = Task.Factory.StartNew(
                () => ProxmoxConfig.Read(_id),
                stop,
                TaskCreationOptions.LongRunning | TaskCreationOptions.RunContinuationsAsynchronously,
                TaskScheduler.Default
            );
        }

        try
        {
            var config = await _configReading.WaitAsync(ConfigLimit, _time, stop);
            _config = config ?? _config;
            return config;
        }
        catch (TimeoutException)
        {
            return null;
        }
    }

    private Qemu QemuBehind(QmpConnection connection)
    {
        if (_qemu is null || _qemusPid != _socket.ProcessId)
        {
            _qemu = new Qemu(connection, _sysfs, _config.Policy);
            _qemusPid = _socket.ProcessId;
            _wasStartedByBackup = false;
        }

        _qemu.Connection = connection;
        _qemu.Policy = _config.Policy;
        return _qemu;
    }

    /// <summary>Connects, does the work and leaves.</summary>
    private async Task<T?> RunStepAsync<T>(T? unanswered, Func<Qemu, Task<T?>> work, CancellationToken stop)
        where T : class
    {
        try
        {
            // A QEMU that has started since the last look has to be read first.
            using var connection = await _socket.ConnectAsync(stop);
            if (connection is not null && _qemu is not null && _qemusPid == _socket.ProcessId)
            {
                return await work(QemuBehind(connection));
            }
        }
        catch (Exception e) when (e is TimeoutException or IOException or UnauthorizedAccessException)
        {
            // The next look says which it was.
        }

        _isStale = true;
        return unanswered;
    }
}
