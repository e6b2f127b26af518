using System.Text.Json;
using System.Text.Json.Nodes;
using Hotplugger.Config;
using Hotplugger.Linux;
using Hotplugger.Usb;

namespace Hotplugger.Vms.Qmp;

/// <summary>What a kind of VM asks of the choice of guest ports.</summary>
internal sealed record PortPolicy(Remedies Remedies, bool StartsAtLastPort = false)
{
    /// <summary>Those that the VM's manager counts on, even while they are empty.</summary>
    public IReadOnlyList<GuestAddress> KeptFree { get; init; } = [];

    /// <summary>Whether the VM's manager would start the VM without this spare.</summary>
    public Func<Spare, bool> IsDropped { get; init; } = _ => false;

    /// <summary>On a smaller controller, the manager leaves the choice of ports to QEMU.</summary>
    public bool KeepsFree(GuestPort port) => port.Bus.Ports == 15 && KeptFree.Contains(port.Address);
}

/// <summary>One QEMU process as QMP shows it: lists, adds and removes our devices. Its calls throw as the connection's do.</summary>
internal sealed class Qemu(QmpConnection connection, Sysfs sysfs, PortPolicy policy)
{
    // QEMU never frees a set that usb-host has used, so one id serves every device; of several
    // descriptors in a set it takes the newest. The number keeps clear of the ids that others get.
    private const int FdSet = 18512;
    private const string NoUsbHost =
        "this QEMU has no usb-host device; install its USB host module, or a build with libusb";

    private static readonly Refusal Migrating = new(
        RefusalKind.Later,
        "the VM is migrating; the device follows when that ends"
    );

    /// <summary>QEMU does not tell which ports others use, but trying a taken one is harmless.</summary>
    private readonly HashSet<GuestAddress> _takenByOthers = [];
    private readonly Spares _spares = new();
    private Dictionary<DeviceKey, GuestDevice> _devices = [];
    private List<QemuBus> _buses = [];
    private bool _hasUsbHost;
    private string? _status;
    private bool _wasMigrating;

    public static Refusal NoAnswer { get; } = new(RefusalKind.Later, "the VM did not answer");

    public static QmpOutcome Unanswered { get; } = new(default, "did not answer; it may still carry the command out");

    /// <summary>May be replaced by another to the same process.</summary>
    public QmpConnection Connection { get; set; } = connection;

    public PortPolicy Policy { get; set; } = policy;

    /// <summary>It was started with -S, and has not run since.</summary>
    public bool HasNeverRun => _status == "prelaunch";

    /// <summary>It is being saved or loaded, so what it has must not change.</summary>
    public bool IsMoving => _status is "inmigrate" or "finish-migrate" or "save-vm" or "restore-vm";

    public List<GuestDevice> DevicesOutsideSpares =>
        [.. _devices.Values.Where(device => !_spares.Lent.Exists(spare => spare.Address == device.Address))];

    public List<Spare> LentSpares => _spares.Lent;

    public string? SpareProblem => SparesToPutBack.Count > 0 ? _spares.Problem : null;

    /// <summary>Those whose device has left, or never came.</summary>
    public List<Spare> SparesToPutBack => _spares.Lent.FindAll(spare => !HasOurDevice(spare.Address));

    public VmView View
    {
        get
        {
            // Its devices must match the incoming stream, so they are neither listed nor touched.
            if (_status == "inmigrate")
            {
                return VmView.Gone("is waiting for an incoming migration", Backoff.Poll);
            }

            var readiness = Readiness;
            return new VmView(readiness, readiness is Readiness.NotNow ? Backoff.Poll : null)
            {
                Devices = [.. _devices.Values],
            };
        }
    }

    private Readiness Readiness =>
        _status switch
        {
            "shutdown" => new Readiness.Gone("is not running (QEMU's state is shutdown)"),
            "guest-panicked" => Readiness.Panicked,
            _ when IsMoving || _wasMigrating => new Readiness.NotNow(
                "is migrating or being saved; new devices follow when that ends"
            ),
            "suspended" => new Readiness.Paused(PauseCause.Asleep),
            "io-error" => new Readiness.Paused(PauseCause.DiskError),
            "postmigrate" => new Readiness.Paused(PauseCause.Saved),
            "watchdog" => new Readiness.Paused(PauseCause.Watchdog),
            "internal-error" => new Readiness.Paused(PauseCause.InternalError),
            "paused" or "prelaunch" or "debug" => new Readiness.Paused(PauseCause.Asked),
            _ => new Readiness.Ready(),
        };

    private GuestPorts Ports =>
        new([.. _buses.Select(one => one.Bus)], IsTaken, Policy.Remedies)
        {
            StartsAtLastPort = Policy.StartsAtLastPort,
            Spares = [.. FreeSpares.Select(spare => spare.Address)],
            BootSpares = [.. FreeSpares.Where(spare => spare.BootIndex is not null).Select(spare => spare.Address)],
        };

    private IEnumerable<Spare> FreeSpares =>
        _spares.Present.Union(SparesToPutBack).Where(spare => !Policy.IsDropped(spare));

    public async Task RefreshAsync(CancellationToken stop)
    {
        var objects = new QemuObjects(Connection, stop);
        _status = await StatusOfAsync("query-status", stop);

        // The guest of a post-copy migration runs before its memory has arrived.
        string? migration = await StatusOfAsync("query-migrate", stop);
        bool isPostCopy = migration?.StartsWith("postcopy", StringComparison.Ordinal) == true;
        _wasMigrating = isPostCopy || (_wasMigrating && IsUnderWay(migration));
        _hasUsbHost = _hasUsbHost || await objects.HasUsbHostAsync();
        _buses = await objects.BusesAsync();
        _devices = await objects.OurDevicesAsync(_devices);
        await RefreshSparesAsync(stop);
        _takenByOthers.Clear();

        // Left by a daemon that died halfway, or by QEMU up to 9.0, which closes none while paused.
        await RemoveDescriptorsAsync(stop);
    }

    public Task RefreshSparesAsync(CancellationToken stop) => _spares.RefreshAsync(Connection, stop);

    public async Task PutSparesBackAsync(CancellationToken stop)
    {
        foreach (var spare in SparesToPutBack)
        {
            await _spares.PutBackAsync(spare, Connection, stop);
        }
    }

    /// <summary>Whether the device would get a spare's place.</summary>
    public bool HasSpareFor(UsbDevice device, VmConfig config) =>
        Ports.For(device, config.Hubs, PortWishes.None) is [var best, ..] && Ports.Spares.Contains(best.Address);

    /// <summary>The free ports for a slow device that no spare holds.</summary>
    public IEnumerable<GuestAddress> PortsBesideSpares() => Ports.FreeForFullSpeed().Except(Ports.Spares);

    /// <summary>For one that its VM's manager no longer wants.</summary>
    public Task ForgetAsync(Spare spare, CancellationToken stop) => _spares.ForgetAsync(spare, Connection, stop);

    /// <summary>Takes one command, where a refresh takes dozens.</summary>
    public async Task<bool> HasOtherStatusAsync(CancellationToken stop) =>
        await StatusOfAsync("query-status", stop) != _status;

    public Task<Refusal?> WakeAsync(CancellationToken stop) => RunAsync("system_wakeup", stop);

    public async Task<List<int>?> ListCpuThreadsAsync(CancellationToken stop)
    {
        var reply = await Connection.ExecuteAsync("query-cpus-fast", null, stop);
        return [.. reply.Value.Items().Select(cpu => cpu.Member("thread-id").Number()).OfType<int>().Distinct()];
    }

    public Task<Refusal?> RestartPausedAsync(TimeSpan mayRunFor, CancellationToken stop) =>
        new QemuRestart(Connection, stop).RunAsync(mayRunFor);

    /// <summary>Leaves alone a guest that has been resumed or migrated away meanwhile.</summary>
    public async Task<Refusal?> ResumeAsync(CancellationToken stop)
    {
        bool isPaused = await StatusOfAsync("query-status", stop) is "prelaunch" or "paused";
        return isPaused ? await RunAsync("cont", stop) : null;
    }

    public async Task<Refusal?> CheckAsync(UsbDevice device, VmConfig config, CancellationToken stop)
    {
        if (!_hasUsbHost)
        {
            return new(RefusalKind.NoRoom, NoUsbHost);
        }

        if (device.GoesByAddress && OddDevices.CheckByAddress(device) is { } tooFast)
        {
            return tooFast;
        }

        if (Ports.Check(device, config.Hubs) is null)
        {
            return null;
        }

        // No event tells of a controller that is plugged in later.
        _buses = await new QemuObjects(Connection, stop).BusesAsync();
        return Ports.Check(device, config.Hubs);
    }

    /// <param name="isTrusted">Whether it may be handed an open descriptor.</param>
    public async Task<Refusal?> AddAsync(
        UsbDevice device,
        VmConfig config,
        PortWishes wishes,
        bool isTrusted,
        CancellationToken stop
    )
    {
        var request = new AddRequest(device, config, wishes, ArgumentsFor(device, config));
        Refusal? refusal;
        if (device.GoesByAddress)
        {
            // With 'hostport', QEMU would by itself take whatever comes next on that port, past our guards.
            request.Arguments["hostbus"] = device.Port.Bus;
            request.Arguments["hostaddr"] = device.Key.Number;
            refusal = await PlaceAsync(
                request,
                $"{OddDevices.WhyByAddress}; run QEMU outside any container or sandbox",
                stop
            );
        }
        else if (!isTrusted)
        {
            request.Arguments["hostdevice"] = device.Key.Node;
            refusal = await PlaceAsync(request, PeerTrust.Remedy, stop);
        }
        else
        {
            refusal = await AddByDescriptorAsync(request, stop);
        }

        await PutSparesBackAsync(stop);
        return refusal?.Kind == RefusalKind.Failed && await IsMigratingAsync(stop) ? Migrating : refusal;
    }

    public async Task<Refusal?> RemoveAsync(DeviceKey key, CancellationToken stop)
    {
        // For USB the reply means that it is done; DEVICE_DELETED can come before or after it.
        var reply = await Connection.ExecuteAsync("device_del", new() { ["id"] = GuestId.Of(key) }, stop);
        if (reply.Error is { } error && reply.ErrorClass != "DeviceNotFound")
        {
            return new(RefusalKind.Later, $"QEMU says: {error}");
        }

        _devices.Remove(key);
        await PutSparesBackAsync(stop);
        return null;
    }

    public async Task<VmSurvey> SurveyAsync(IReadOnlyList<string> hubs, CancellationToken stop)
    {
        var objects = new QemuObjects(Connection, stop);
        _buses = await objects.BusesAsync();
        var used = new Dictionary<GuestBus, int>();
        foreach (var (bus, path) in _buses)
        {
            int spares = _spares.Present.Count(spare => spare.Address.Bus == bus.Name);
            used[bus] = await objects.CountUsedAsync(path) - spares;
        }

        var survey = Ports.Survey(hubs, bus => used[bus]);
        return _hasUsbHost ? survey : survey with { Faults = [.. survey.Faults, NoUsbHost] };
    }

    /// <summary>For a user's own command.</summary>
    public async Task<QmpOutcome> ExecuteAsync(string command, JsonElement? arguments, CancellationToken stop)
    {
        var members = arguments is { } given ? JsonObject.Create(given) : null;
        var reply = await Connection.ExecuteAsync(command, members, stop);
        return new QmpOutcome(reply.Message);
    }

    private static bool IsUnderWay(string? migration) =>
        migration is not (null or "none" or "completed" or "failed" or "cancelled");

    private static JsonObject ArgumentsFor(UsbDevice device, VmConfig config)
    {
        var arguments = new JsonObject { ["driver"] = "usb-host", ["id"] = GuestId.Of(device.Key) };
        if (config.GuestReset == GuestReset.Off)
        {
            arguments["guest-reset"] = false;
        }

        if (config.GuestReset == GuestReset.On)
        {
            arguments["guest-resets-all"] = true;
        }

        return arguments;
    }

    private async Task<Refusal?> AddByDescriptorAsync(AddRequest request, CancellationToken stop)
    {
        // Our copy must not outlast the attach: usbfs keeps QEMU's claims alive until the last copy goes.
        var device = request.Device;
        using var node = sysfs.Open(device.Key, out string problem);
        if (node is null)
        {
            return new(RefusalKind.Failed, problem);
        }

        // QEMU claims a device only when the guest configures it. Until then any program could.
        var claimed = OddDevices.CanBeClaimedAhead(device) ? sysfs.Interfaces(device.Port) : [];
        claimed.ForEach(one => Usbfs.SeizeInterface(node, one.Number));
        var reply = await Connection.ExecuteAsync("add-fd", new() { ["fdset-id"] = FdSet }, node, stop);
        if (reply.Error is { } error)
        {
            return new(
                RefusalKind.Failed,
                $"QEMU did not take the device's descriptor ({error}); a proxy or a security policy may be in the way"
            );
        }

        // QEMU never closes the descriptor of a device that it failed to add, and a busy one may have answered late.
        request.Arguments["hostdevice"] = $"/dev/fdset/{FdSet}";
        var refusal = Usbfs.IsDisconnected(node)
            ? Refusal.BeingUnplugged
            : await PlaceAsync(request, "its own error output has the cause", stop);
        if (refusal is not null)
        {
            claimed.ForEach(one => Usbfs.ReleaseInterface(node, one.Number));
        }

        await RemoveDescriptorsAsync(stop);
        return refusal;
    }

    /// <param name="hint">Follows QEMU's own words if it fails.</param>
    private async Task<Refusal?> PlaceAsync(AddRequest request, string hint, CancellationToken stop)
    {
        var device = request.Device;
        foreach (var port in Ports.For(device, request.Config.Hubs, request.Wishes))
        {
            request.Arguments["bus"] = port.Bus.Name;
            request.Arguments["port"] = port.Number.ToString();
            request.Arguments.Remove("bootindex");
            if (await _spares.LendAsync(port.Address, Connection, stop) is { BootIndex: { } bootIndex })
            {
                request.Arguments["bootindex"] = bootIndex;
            }

            var reply = await Connection.AddDeviceAsync(request.Arguments, stop);
            if (reply.Error is not { } error)
            {
                bool isLive = await new QemuObjects(Connection, stop).IsAttachedAsync(device.Key);
                _devices[device.Key] = new GuestDevice(
                    device.Key,
                    isLive,
                    GuestPorts.Remark(device, port),
                    port.Address
                );
                return isLive ? null : new(RefusalKind.Failed, $"QEMU took the device but did not open it; {hint}");
            }

            if (!QemuErrors.IsPortTaken(error))
            {
                return QemuErrors.MissingModule(error) ?? new(RefusalKind.Failed, $"QEMU says: {error}; {hint}");
            }

            _takenByOthers.Add(port.Address);
        }

        return Ports.Check(device, request.Config.Hubs);
    }

    private bool IsTaken(GuestPort port)
    {
        bool isKeptFree = Policy.KeepsFree(port) && !FreeSpares.Any(spare => spare.Address == port.Address);
        return isKeptFree || _takenByOthers.Contains(port.Address) || HasOurDevice(port.Address);
    }

    private bool HasOurDevice(GuestAddress address) => _devices.Values.Any(device => device.Address == address);

    private async Task<Refusal?> RunAsync(string command, CancellationToken stop)
    {
        var reply = await Connection.ExecuteAsync(command, null, stop);
        return reply.Error is { } error ? new(RefusalKind.Later, $"QEMU says: {error}") : null;
    }

    private async Task<bool> IsMigratingAsync(CancellationToken stop)
    {
        _wasMigrating = IsUnderWay(await StatusOfAsync("query-migrate", stop));
        return _wasMigrating;
    }

    private async Task<string?> StatusOfAsync(string query, CancellationToken stop)
    {
        var reply = await Connection.ExecuteAsync(query, null, stop);
        return reply.Value.Member("status").Text();
    }

    private Task<QmpReply> RemoveDescriptorsAsync(CancellationToken stop) =>
        Connection.ExecuteAsync("remove-fd", new() { ["fdset-id"] = FdSet }, stop);

    private sealed record AddRequest(UsbDevice Device, VmConfig Config, PortWishes Wishes, JsonObject Arguments);
}
