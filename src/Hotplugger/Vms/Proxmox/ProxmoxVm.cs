using System.Text.Json;
using Hotplugger.Config;
using Hotplugger.Linux;
using Hotplugger.Usb;
using Hotplugger.Vms.Qmp;

namespace Hotplugger.Vms.Proxmox;

/// <summary>A VM of Proxmox VE, reached through Proxmox's own QMP socket.</summary>
internal sealed class ProxmoxVm : IVm
{
    private const string StartedForBackup = "was started only for a backup; its devices follow when it runs";
    private static readonly VmView Silent = new(
        VmState.Stalled,
        "does not answer; it may be frozen, or another program holds its QMP socket, and its devices follow when it answers",
        Backoff.Poll
    );

    private readonly int _id;
    private readonly Sysfs _sysfs;
    private readonly string _runFolder;
    private readonly ProxmoxSocket _socket;
    private readonly ConfigWatcher _config;
    private SaveBlocker _blocker;
    private Qemu? _qemu;
    private int? _qemusPid;
    private VmView _view = new(VmState.Unknown);

    /// <summary>Why it gets nothing now, as a phrase that follows its name.</summary>
    private string? _obstacle;
    private bool _hasConfig;

    /// <summary>The QEMU that a backup has started, until it is known to run.</summary>
    private int? _startedByBackup;
    private volatile bool _isStale = true;

    public ProxmoxVm(int id, Sysfs sysfs, string runFolder, TimeProvider time, Action changed)
    {
        _id = id;
        _sysfs = sysfs;
        _runFolder = runFolder;
        _blocker = new SaveBlocker(runFolder);
        _socket = new ProxmoxSocket(id, time, OnChange);
        _config = new ConfigWatcher(id, time, OnChange);

        void OnChange()
        {
            _isStale = true;
            changed();
        }
    }

    public int? ProcessId => _socket.ProcessId;

    public VmStart Start => QemuCommandLine.Of(ProcessId)?.ToStart(_qemu?.HasNeverRun == true) ?? VmStart.Unknown;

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

    public async Task<Upkeep> TendAsync(CancellationToken stop)
    {
        if (_view.State == VmState.Stalled || _qemu is not { IsMoving: false } || IsTidy(_qemu))
        {
            return new Upkeep(Warning: BlockerWarning);
        }

        await RunStepAsync(Qemu.NoAnswer, qemu => TidyAsync(qemu, stop), stop);
        return new Upkeep(IsTidy(_qemu), BlockerWarning);
    }

    public async Task<Refusal?> CheckAsync(UsbDevice device, VmConfig config, CancellationToken stop)
    {
        // The event of a lock may still be on its way.
        _obstacle = FindObstacle(await _config.ReadAsync(stop));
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

        var refusal = await RunStepAsync(Qemu.NoAnswer, AddAsync, stop);
        if (refusal is not null)
        {
            _isStale = true;
        }

        return refusal;

        async Task<Refusal?> AddAsync(Qemu qemu)
        {
            await qemu.RefreshSparesAsync(stop);

            // First, so that not even a crash leaves a device without it.
            await _blocker.SetAsync(isWanted: true, qemu.Connection, stop);
            var outcome = await qemu.AddAsync(device, config, wishes, isTrusted: true, stop);
            await TidyAsync(qemu, stop);
            return outcome;
        }
    }

    public Task<Refusal?> DetachAsync(DeviceKey device, CancellationToken stop)
    {
        _isStale = true;
        return RunStepAsync(Qemu.NoAnswer, RemoveAsync, stop);

        async Task<Refusal?> RemoveAsync(Qemu qemu) =>
            await qemu.RemoveAsync(device, stop) ?? await TidyAsync(qemu, stop);
    }

    public async Task<string?> WhyNotRunningAsync(CancellationToken stop) =>
        _obstacle ?? await RunStepAsync(Qemu.Silent, qemu => qemu.WhyNotRunningAsync(stop), stop);

    public Task<Refusal?> RestartPausedAsync(CancellationToken stop) =>
        RunStepAsync(Qemu.NoAnswer, qemu => qemu.RestartPausedAsync(stop), stop);

    public Task<Refusal?> ResumeAsync(CancellationToken stop) =>
        RunStepAsync(Qemu.NoAnswer, qemu => qemu.ResumeAsync(stop), stop);

    public Task<VmSurvey?> SurveyAsync(VmConfig config, CancellationToken stop) =>
        RunStepAsync<VmSurvey>(null, async qemu => await qemu.SurveyAsync(config.Hubs, stop), stop);

    public async Task<VmDefinition> ReadDefinitionAsync(int devices, CancellationToken stop)
    {
        if (await _config.ReadAsync(stop) is not { } config)
        {
            return VmDefinition.Empty;
        }

        var advice = new ProxmoxAdvice(config);
        string?[] warnings = [BlockerWarning ?? advice.OnSpares(devices, _qemu?.DevicesOutsideSpares ?? [])];
        return new VmDefinition([.. advice.OwnPassthrough()], [.. warnings.OfType<string>()]);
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

    public void Dispose()
    {
        _socket.Dispose();
        _config.Dispose();
    }

    private string? BlockerWarning =>
        _qemu is not null && _blocker.Problem is { } problem
            ? $"may save a state that it cannot load, as QEMU took no blocker ({problem}); run 'hotplugger detach --vm' on it before a snapshot with RAM, a hibernation or a migration"
            : null;

    private List<Spare> DroppedSpares(Qemu qemu) => _hasConfig ? qemu.LentSpares.FindAll(_config.Last.HasDropped) : [];

    private bool IsTidy(Qemu qemu)
    {
        bool needsBlocker = qemu.DevicesOutsideSpares.Count > 0;
        return _blocker.IsSet == needsBlocker && qemu.SparesToPutBack.Count == 0 && DroppedSpares(qemu).Count == 0;
    }

    /// <summary>Refuses nothing: what is left undone is tried again by <see cref="TendAsync"/>.</summary>
    private async Task<Refusal?> TidyAsync(Qemu qemu, CancellationToken stop)
    {
        foreach (var spare in DroppedSpares(qemu))
        {
            await qemu.ForgetAsync(spare, stop);
        }

        await qemu.PutSparesBackAsync(stop);
        await _blocker.SetAsync(isWanted: qemu.DevicesOutsideSpares.Count > 0, qemu.Connection, stop);
        return null;
    }

    private async Task<VmView> ReadAsync(CancellationToken stop)
    {
        // Before connecting, as it can wait.
        var config = await _config.ReadAsync(stop);
        _hasConfig = config is not null;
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
            return IsSilentForBackup(config) ? new VmView(VmState.Off, StartedForBackup, Backoff.Poll) : Silent;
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

        // A guest that runs keeps its sockets through a lock. One that may never run here has no claim to them.
        bool isInUse = view.Devices.Count > 0 || (_hasConfig && _startedByBackup is null);
        return isInUse
            ? view with
            {
                Reason = _obstacle,
                LookAgain = Backoff.Poll,
            }
            : new VmView(VmState.Off, _obstacle, Backoff.Poll);
    }

    /// <summary>A backup can hold the socket for long. It starts a stopped VM paused, and with no state to load.</summary>
    private bool IsSilentForBackup(ProxmoxConfig? config)
    {
        bool hasAnswered = _qemu is not null && _qemusPid == ProcessId;
        if (!hasAnswered && config?.Lock == "backup" && ProcessId is { } pid)
        {
            bool looksUnused = QemuCommandLine.Of(pid) is { StartsPaused: true, LoadsState: false };
            _startedByBackup = looksUnused && !OpenFiles.HasAnyUsbNode(pid) ? pid : null;
        }

        return _startedByBackup is not null && _startedByBackup == ProcessId;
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
        bool isForBackup = _startedByBackup == ProcessId || config.Lock == "backup";
        _startedByBackup = isForBackup && _qemu?.HasNeverRun == true ? ProcessId : null;
        if (_startedByBackup is not null)
        {
            return StartedForBackup;
        }

        return config.IsLockedForItsState
            ? $"is locked ({config.Lock}), and new devices follow when that ends; if no task is at work on it, the lock was left behind: run 'qm unlock {_id}'"
            : null;
    }

    private Qemu QemuBehind(QmpConnection connection)
    {
        if (_qemu is null || _qemusPid != _socket.ProcessId)
        {
            _qemu = new Qemu(connection, _sysfs, _config.Last.Policy);
            _qemusPid = _socket.ProcessId;
            _blocker = new SaveBlocker(_runFolder);
        }

        _qemu.Connection = connection;
        _qemu.Policy = _config.Last.Policy;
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
