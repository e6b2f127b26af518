using Hotplugger.Config;
using Hotplugger.Linux;
using Hotplugger.Usb;
using Hotplugger.Vms.Qmp;

namespace Hotplugger.Vms.Proxmox;

/// <summary>A VM of Proxmox VE, reached through Proxmox's own QMP socket.</summary>
internal sealed class ProxmoxVm : QmpBackEnd
{
    private static readonly VmView Silent = VmView.Silent(
        "does not answer; it may be frozen, or another program holds its QMP socket, and its devices follow when it answers",
        Backoff.Poll
    );

    private const string CostOfNoSpare =
        $"it is in no spare's place, so a snapshot with RAM or a hibernation is refused, and after that so is every snapshot, until you {ProxmoxBuild.Restart}";

    private readonly int _id;
    private readonly Sysfs _sysfs;
    private readonly SpareEntries _entries;
    private readonly string _runFolder;
    private readonly ProxmoxSocket _socket;
    private readonly ConfigWatcher _config;
    private Contact? _contact;
    private Standing _standing = new Standing.Free();
    private VmView _view = new(new Readiness.Unknown());

    public ProxmoxVm(int id, Sysfs sysfs, SpareEntries entries, string runFolder, TimeProvider time, Action changed)
    {
        _id = id;
        _sysfs = sysfs;
        _entries = entries;
        _runFolder = runFolder;
        _socket = new ProxmoxSocket(id, time, OnChange);
        _config = new ConfigWatcher(id, time, OnChange);

        void OnChange()
        {
            Doubt();
            changed();
        }
    }

    public override int? ProcessId => _socket.ProcessId;

    protected override Qemu? Known => _contact?.Qemu;

    public override async Task<VmView> InspectAsync(VmConfig config, CancellationToken stop)
    {
        if (await TakeDoubtAsync(() => HasOtherStatusAsync(stop)) || _view.LookAgain is not null)
        {
            _view = await ReadAsync(stop);
        }
        else if (_view.Readiness.Answers)
        {
            _view = ViewOfQemu();
        }

        return _view;
    }

    public override async Task<Upkeep> TendAsync(CancellationToken stop)
    {
        if (_view.Readiness is Readiness.Silent || _contact is not { Qemu.IsMoving: false } known || IsTidy(known))
        {
            return DescribeUpkeep(isDone: true);
        }

        await RunStepAsync(Qemu.NoAnswer, contact => TidyAsync(contact, stop), stop);
        return DescribeUpkeep(IsTidy(known));
    }

    public override async Task<Refusal?> CheckAsync(UsbDevice device, VmConfig config, CancellationToken stop)
    {
        // The event of a lock may still be on its way.
        JudgeStanding(await _config.ReadAsync(stop));
        if (_standing.Obstacle is { } obstacle)
        {
            return new Refusal(RefusalKind.Later, $"the VM {obstacle}");
        }

        string? whyNoSpare = await ProvideSpareAsync(device, config, stop);
        return await RunStepAsync(Qemu.NoAnswer, CheckAsync, stop);

        async Task<Refusal?> CheckAsync(Contact contact)
        {
            var refusal = await contact.Qemu.CheckAsync(device, config, stop);
            if (refusal is not null || contact.Blocker.IsDependable || contact.Qemu.HasSpareFor(device, config))
            {
                return refusal;
            }

            return new Refusal(
                RefusalKind.NoRoom,
                $"the VM has no spare for it, and on {contact.Package} it would then save a state that it cannot load; {whyNoSpare ?? HowToGetSpare}"
            );
        }
    }

    public override async Task<Refusal?> AttachAsync(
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
            Doubt();
        }

        return refusal;

        async Task<Refusal?> AddAsync(Contact contact)
        {
            var qemu = contact.Qemu;
            await qemu.RefreshSparesAsync(stop);

            // First, so that not even a crash leaves a device without it.
            if (!qemu.HasSpareFor(device, config))
            {
                await contact.Blocker.SetAsync(isWanted: true, qemu, stop);
            }

            var outcome = await qemu.AddAsync(device, config, wishes, isTrusted: true, stop);
            await TidyAsync(contact, stop);
            return outcome;
        }
    }

    public override Task<VmSurvey?> SurveyAsync(VmConfig config, CancellationToken stop) =>
        RunStepAsync(null, contact => SurveyAsync(contact.Qemu, config, stop), stop);

    public override async Task<VmDefinition> ReadDefinitionAsync(CancellationToken stop)
    {
        if (await _config.ReadAsync(stop) is not { } config)
        {
            return VmDefinition.Empty;
        }

        var outside = _contact?.Qemu.DevicesOutsideSpares ?? [];
        var warnings = outside.Select(device =>
            $"has the device on {device.Key.Port}, and {CostOfNoSpare}; {(config.AddsUsbAtOnce ? $"unmount it in the guest, and run 'hotplugger replug {device.Key.Port}'" : HowToGetSpare)}"
        );
        return new VmDefinition([.. new ProxmoxAdvice(config).OwnPassthrough()], [.. warnings]);
    }

    public override void Dispose()
    {
        _socket.Dispose();
        _config.Dispose();
    }

    private string HowToGetSpare
    {
        get
        {
            NextSpare.For(_config.Last, [], out string? obstacle);
            return obstacle
                ?? (
                    _config.Last.AddsUsbAtOnce
                        ? "let 'hubs' name xhci.0, or remove it"
                        : "Proxmox adds spares to this VM only at a cold start, so shut it down and start it"
                );
        }
    }

    private string? BlockerWarning =>
        _contact?.Blocker.Problem is { } problem
            ? $"may save a state that it cannot load, as QEMU took no blocker ({problem}); run 'hotplugger detach --vm' on it before a snapshot with RAM, a hibernation or a migration"
            : null;

    private static async Task<VmSurvey?> SurveyAsync(Qemu qemu, VmConfig config, CancellationToken stop)
    {
        var survey = await qemu.SurveyAsync(config.Hubs, stop);

        // Proxmox's own command. Nothing but the end of QEMU clears that state.
        var reply = await qemu.Connection.ExecuteAsync("query-savevm", null, stop);
        if (reply.Value.Member("status").Text() != "failed")
        {
            return survey;
        }

        const string Stuck =
            $"has refused a save, and now refuses every snapshot with 'VM snapshot already started'; {ProxmoxBuild.Restart}, as a reboot in the guest is not enough";
        return survey with { Faults = [.. survey.Faults, Stuck] };
    }

    /// <summary>Returns what kept Proxmox from adding one, if that was needed.</summary>
    private async Task<string?> ProvideSpareAsync(UsbDevice device, VmConfig config, CancellationToken stop)
    {
        if (_contact?.Qemu is not { } qemu || qemu.HasSpareFor(device, config))
        {
            return null;
        }

        string? problem = await _entries.ProvideAsync(_id, wanted: qemu.View.Devices.Count + 1, stop);
        await _config.ReadAsync(stop);
        await RunStepAsync(Qemu.NoAnswer, RefreshAsync, stop);
        return problem;

        async Task<Refusal?> RefreshAsync(Contact contact)
        {
            await contact.Qemu.RefreshAsync(stop);
            return null;
        }
    }

    private Upkeep DescribeUpkeep(bool isDone)
    {
        var upkeep = Upkeep.Of(isDone, BlockerWarning, _contact?.Qemu.SpareProblem);
        if (_contact is not { } contact)
        {
            return upkeep;
        }

        // It stays a warning until QEMU ends, so that a switch which comes and goes does not repeat it.
        contact.HasLackedSpare |= contact.Qemu.DevicesOutsideSpares.Count > 0;
        string warning = $"has one of our devices, and {CostOfNoSpare}; 'hotplugger doctor' has the remedy";
        return contact.HasLackedSpare ? upkeep with { Warnings = [.. upkeep.Warnings, warning] } : upkeep;
    }

    private List<Spare> DroppedSpares(Qemu qemu) =>
        _standing is Standing.WithoutConfig ? [] : qemu.LentSpares.FindAll(_config.Last.HasDropped);

    private bool IsTidy(Contact contact)
    {
        var qemu = contact.Qemu;
        bool needsBlocker = qemu.DevicesOutsideSpares.Count > 0;
        return contact.Blocker.IsSet == needsBlocker
            && qemu.SparesToPutBack.Count == 0
            && DroppedSpares(qemu).Count == 0;
    }

    protected override Task<Refusal?> DetachOneAsync(DeviceKey device, CancellationToken stop)
    {
        Doubt();
        return RunStepAsync(Qemu.NoAnswer, RemoveAsync, stop);

        async Task<Refusal?> RemoveAsync(Contact contact) =>
            await contact.Qemu.RemoveAsync(device, stop) ?? await TidyAsync(contact, stop);
    }

    /// <summary>Refuses nothing: what is left undone is tried again by <see cref="TendAsync"/>.</summary>
    private async Task<Refusal?> TidyAsync(Contact contact, CancellationToken stop)
    {
        var qemu = contact.Qemu;
        foreach (var spare in DroppedSpares(qemu))
        {
            await qemu.ForgetAsync(spare, stop);
        }

        await qemu.PutSparesBackAsync(stop);
        await contact.Blocker.SetAsync(isWanted: qemu.DevicesOutsideSpares.Count > 0, qemu, stop);
        return null;
    }

    private async Task<bool> HasOtherStatusAsync(CancellationToken stop)
    {
        return _view.Readiness.Answers && await RunAsync(null, IfUnchangedAsync, stop) is null;

        async Task<Qemu?> IfUnchangedAsync(Qemu qemu) => await qemu.HasOtherStatusAsync(stop) ? null : qemu;
    }

    private async Task<VmView> ReadAsync(CancellationToken stop)
    {
        // Before connecting, as it can wait.
        var config = await _config.ReadAsync(stop);
        try
        {
            using var connection = await _socket.ConnectAsync(stop);
            if (connection is null || ProcessId is not { } pid)
            {
                _contact = null;
                return Stopped(hasConfig: config is not null) with { LookAgain = _socket.LookAgain };
            }

            if (_contact?.Pid != pid)
            {
                var version = await connection.ExecuteAsync("query-version", null, stop);
                var qemu = new Qemu(connection, _sysfs, _config.Last.Policy);
                string? package = version.Value.Member("package").Text();
                _contact = new Contact(
                    pid,
                    qemu,
                    new SaveBlocker(_runFolder, ProxmoxBuild.ObeysBlockers(package)),
                    package
                );
            }

            Join(_contact, connection);
            await _contact.Qemu.RefreshAsync(stop);
        }
        catch (UnauthorizedAccessException e)
        {
            return VmView.Fault($"is left alone: {e.Message}");
        }
        catch (TimeoutException)
        {
            return IsSilentForBackup(config) ? VmView.Gone($"{_standing.Obstacle}", Backoff.Poll) : Silent;
        }
        catch (IOException)
        {
            // Most likely it is ending, which the next look will show.
            return _view with { LookAgain = Backoff.After(tries: 2) };
        }

        JudgeStanding(config);
        return ViewOfQemu();
    }

    private void JudgeStanding(ProxmoxConfig? config)
    {
        if (_contact is { } contact)
        {
            _standing = _standing.After(_id, config, contact.Pid, contact.Qemu.HasNeverRun);
        }
    }

    private VmView ViewOfQemu()
    {
        if (_contact is not { } contact)
        {
            return Silent;
        }

        var view = contact.Qemu.View;
        var outside = contact.Qemu.DevicesOutsideSpares;
        var devices = view.Devices.Select(device =>
            outside.Contains(device)
                ? device.WithRemark($"{CostOfNoSpare}; 'hotplugger doctor' has the remedy")
                : device
        );
        var readiness = _standing.ToReadiness(view);
        bool isSettled = readiness is Readiness.Ready or Readiness.Paused;
        return view with
        {
            Readiness = readiness,
            Devices = [.. devices],
            LookAgain = isSettled ? _socket.LookAgain : Backoff.Poll,
            HidesPauses = true,
        };
    }

    /// <summary>A backup can hold the socket for long. It starts a stopped VM paused, and with no state to load.</summary>
    private bool IsSilentForBackup(ProxmoxConfig? config)
    {
        if (ProcessId is not { } pid)
        {
            return false;
        }

        bool hasAnswered = _contact?.Pid == pid;
        if (!hasAnswered && config?.Lock == "backup")
        {
            bool looksUnused = QemuCommandLine.Of(pid) is { StartsPaused: true, LoadsState: false };
            _standing =
                looksUnused && !OpenFiles.HasAnyUsbNode(pid) ? new Standing.StartedForBackup(pid) : new Standing.Free();
        }

        return _standing == new Standing.StartedForBackup(pid);
    }

    private VmView Stopped(bool hasConfig) =>
        VmView.Gone(
            hasConfig
                ? "is not running"
                : $"is not running, and there is no {ProxmoxConfig.PathOf(_id)} now; if that lasts, check 'proxmox' against 'qm list'"
        );

    private void Join(Contact contact, QmpConnection connection)
    {
        contact.Qemu.Connection = connection;
        contact.Qemu.Policy = _config.Last.Policy;
    }

    protected override Task<T?> RunAsync<T>(T? unanswered, Func<Qemu, Task<T?>> work, CancellationToken stop)
        where T : class => RunStepAsync(unanswered, contact => work(contact.Qemu), stop);

    /// <summary>Connects, does the work and leaves.</summary>
    private async Task<T?> RunStepAsync<T>(T? unanswered, Func<Contact, Task<T?>> work, CancellationToken stop)
        where T : class
    {
        try
        {
            // A QEMU that has started since the last look has to be read first.
            using var connection = await _socket.ConnectAsync(stop);
            if (connection is not null && _contact is { } contact && contact.Pid == ProcessId)
            {
                Join(contact, connection);
                return await work(contact);
            }
        }
        catch (Exception e) when (e is TimeoutException or IOException or UnauthorizedAccessException)
        {
            // The next look says which it was.
        }

        Doubt();
        return unanswered;
    }

    /// <summary>What is known of the QEMU that has answered last. It ends with that process.</summary>
    /// <param name="Package">Proxmox's name for its build.</param>
    private sealed record Contact(int Pid, Qemu Qemu, SaveBlocker Blocker, string? Package)
    {
        public bool HasLackedSpare { get; set; }
    }
}
