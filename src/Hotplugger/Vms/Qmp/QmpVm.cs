using System.Collections.Concurrent;
using System.Text.Json;
using Hotplugger.Config;
using Hotplugger.Usb;

namespace Hotplugger.Vms.Qmp;

/// <summary>A QEMU behind a QMP socket.</summary>
internal sealed class QmpVm : QmpBackEnd
{
    private static readonly Remedies Remedies = new(
        "start QEMU with -device qemu-xhci,p2=15,p3=15",
        "unplug another device, or give it more with -device qemu-xhci,p2=15,p3=15"
    );

    // Loading a snapshot closes our devices with no event but RESUME.
    private static readonly string?[] TellingEvents =
    [
        "DEVICE_DELETED",
        "STOP",
        "RESUME",
        "RESET",
        "SHUTDOWN",
        "GUEST_PANICKED",
        "SUSPEND",
        "WAKEUP",
    ];

    private readonly QmpLink _link;
    private readonly Sysfs _sysfs;
    private readonly NodeLoans _loans;
    private readonly Action _changed;

    /// <summary>The ids whose DEVICE_DELETED is still to come, and will tell nothing new.</summary>
    private readonly ConcurrentDictionary<string, bool> _removedByUs = [];
    private Qemu? _qemu;

    public QmpVm(string socket, Sysfs sysfs, NodeLoans loans, TimeProvider time, Action changed)
    {
        _loans = loans;
        _link = new QmpLink(socket, time, OnEvent, changed);
        _sysfs = sysfs;
        _changed = changed;
    }

    public override int? ProcessId => _link.Peer?.Pid;

    protected override Qemu? Known => _qemu;

    public override async Task<VmView> InspectAsync(VmConfig config, CancellationToken stop)
    {
        try
        {
            return await _link.OpenAsync(config.User, stop) ?? await ReadAsync(stop);
        }
        catch (TimeoutException)
        {
            Doubt();
            return _link.Silent();
        }
        catch (IOException e)
        {
            return _link.Drop(e);
        }
    }

    public override async Task<Upkeep> TendAsync(CancellationToken stop)
    {
        if (_qemu is not { IsMoving: false, SparesToPutBack.Count: > 0 } || _qemu.Connection != _link.Connection)
        {
            return new Upkeep();
        }

        var outcome = await RunAsync(
            new Upkeep(IsDone: false),
            async qemu =>
            {
                await qemu.PutSparesBackAsync(stop);
                return Upkeep.Of(isDone: qemu.SparesToPutBack.Count == 0, qemu.SpareProblem);
            },
            stop
        );
        return outcome ?? new Upkeep();
    }

    public override async Task<Refusal?> CheckAsync(UsbDevice device, VmConfig config, CancellationToken stop) =>
        AccessFor(device)?.Check(device)
        ?? await RunAsync(Qemu.NoAnswer, qemu => qemu.CheckAsync(device, config, stop), stop);

    public override async Task<Refusal?> AttachAsync(
        UsbDevice device,
        VmConfig config,
        PortWishes wishes,
        CancellationToken stop
    )
    {
        _removedByUs.TryRemove(GuestId.Of(device.Key), out _);
        var refusal = AccessFor(device) is { } access
            ? await access.DuringAsync(device, AddAsync, stop)
            : await AddAsync();
        if (refusal is { Kind: not RefusalKind.NoRoom })
        {
            Doubt();
        }
        return refusal;

        Task<Refusal?> AddAsync() =>
            RunAsync(
                Qemu.NoAnswer,
                qemu => qemu.AddAsync(device, config, wishes, _link.MayReceiveDescriptors, stop),
                stop
            );
    }

    public override async Task<VmSurvey?> SurveyAsync(VmConfig config, CancellationToken stop)
    {
        var survey = await RunAsync<VmSurvey>(null, async qemu => await qemu.SurveyAsync(config.Hubs, stop), stop);
        if (survey is null || _link.MayReceiveDescriptors)
        {
            return survey;
        }

        return survey with
        {
            Faults = [.. survey.Faults, $"its QEMU gets devices only if it can open them itself: {PeerTrust.Remedy}"],
        };
    }

    // What its command line passes shows as busy.
    public override Task<VmDefinition> ReadDefinitionAsync(CancellationToken stop) =>
        Task.FromResult(VmDefinition.Empty);

    public override void Dispose() => _link.Dispose();

    /// <summary>Null for a device that QEMU need not open itself.</summary>
    private NodeAccess? AccessFor(UsbDevice device) =>
        device.GoesByAddress && _link.Peer is { } peer
            ? new NodeAccess(peer, _link.MayReceiveDescriptors, _loans)
            : null;

    protected override async Task<Refusal?> DetachOneAsync(DeviceKey device, CancellationToken stop)
    {
        string id = GuestId.Of(device);
        _removedByUs[id] = true;
        var refusal = await RunAsync(Qemu.NoAnswer, qemu => qemu.RemoveAsync(device, stop), stop);
        if (refusal is not null)
        {
            _removedByUs.TryRemove(id, out _);
            Doubt();
        }

        return refusal;
    }

    private async Task<VmView> ReadAsync(CancellationToken stop)
    {
        if (_link.Connection is not { } connection)
        {
            return _link.Silent();
        }

        if (_qemu?.Connection != connection)
        {
            _qemu = new Qemu(connection, _sysfs, new PortPolicy(Remedies));
            Doubt();
        }

        var known = _qemu;
        if (await TakeDoubtAsync(() => known.HasOtherStatusAsync(stop)))
        {
            _removedByUs.Clear();
            await _qemu.RefreshAsync(stop);
            _link.Proven();
        }

        var view = _qemu.View;
        if (view.LookAgain is not null)
        {
            Doubt();
        }

        return view;
    }

    protected override async Task<T?> RunAsync<T>(T? unanswered, Func<Qemu, Task<T?>> work, CancellationToken stop)
        where T : class
    {
        try
        {
            return _qemu is null ? unanswered : await work(_qemu);
        }
        catch (Exception e) when (e is TimeoutException or IOException)
        {
            Doubt();
            return unanswered;
        }
    }

    private void OnEvent(JsonElement message)
    {
        string? kind = message.Member("event").Text();
        string device = message.Member("data").Member("device").Text() ?? "";
        bool isOwnRemoval = kind == "DEVICE_DELETED" && _removedByUs.TryRemove(device, out _);
        if (TellingEvents.Contains(kind) && !isOwnRemoval)
        {
            Doubt();
            _changed();
        }
    }
}
