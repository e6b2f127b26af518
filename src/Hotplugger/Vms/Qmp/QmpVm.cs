using System.Text.Json;
using System.Text.Json.Nodes;
using Hotplugger.Config;
using Hotplugger.Usb;

namespace Hotplugger.Vms.Qmp;

/// <summary>A QEMU behind a QMP socket.</summary>
internal sealed class QmpVm : IVm
{
    private const string NoUsbHost = "this QEMU has no usb-host device; install its USB host module, or a build with libusb";

    private static readonly Refusal NoAnswer = new(RefusalKind.Later, "the VM did not answer");
    private static readonly Refusal Migrating = new(RefusalKind.Later, "the VM is migrating; the device follows when that ends");

    private readonly QmpLink _link;
    private readonly Sysfs _sysfs;
    private readonly Action _changed;
    private QmpDevices? _devices;
    private string? _status;
    private bool _wasMigrating;
    private volatile bool _stale;

    public QmpVm(string socket, Sysfs sysfs, TimeProvider time, Action changed) =>
        (_link, _sysfs, _changed) = (new QmpLink(socket, time, OnEvent, changed), sysfs, changed);

    public int? ProcessId => _link.ProcessId;

    public void Doubt() => _stale = true;

    public async Task<VmView> InspectAsync(VmConfig config, CancellationToken stop)
    {
        try
        {
            if (await _link.OpenAsync(config.User, stop) is { } closed) return closed;
            if (_link.Connection is not { } qmp) return _link.Silent();
            if (_devices?.Connection != qmp) (_devices, _stale) = (new QmpDevices(qmp, _sysfs), true);
            if (_stale)
            {
                _stale = false;
                _status = (await qmp.ExecuteAsync("query-status", null, stop)).Value.Member("status").Text();
                await _devices.RefreshAsync(stop);
                _link.Proven();
            }
            var view = View(_devices.Ours);
            if (view.LookAgain is not null) _stale = true;
            return view;
        }
        catch (TimeoutException)
        {
            _stale = true;
            return _link.Silent();
        }
        catch (IOException e)
        {
            return _link.Drop(e);
        }
    }

    public Task<Refusal?> CheckAsync(UsbDevice device, VmConfig config, CancellationToken stop) => RunAsync<Refusal?>(NoAnswer, async devices =>
    {
        if (!devices.HasUsbHost) return new(RefusalKind.NoRoom, NoUsbHost);
        if (_wasMigrating && await IsMigratingAsync(devices.Connection, stop)) return Migrating;
        if (devices.Ports.Check(device, config.Hubs) is null) return null;
        // No event tells of a controller that is plugged in later.
        await devices.RefreshBusesAsync(stop);
        return devices.Ports.Check(device, config.Hubs);
    });

    public Task<Refusal?> AttachAsync(UsbDevice device, VmConfig config, PortWishes wishes, CancellationToken stop) => RunAsync<Refusal?>(NoAnswer, async devices =>
    {
        var refusal = await devices.AddAsync(device, config, wishes, _link.MayReceiveDescriptors, stop);
        if (refusal?.Kind != RefusalKind.Failed) return refusal;
        _stale = true;
        return await IsMigratingAsync(devices.Connection, stop) ? Migrating : refusal;
    });

    public Task<Refusal?> DetachAsync(DeviceKey device, CancellationToken stop) => RunAsync<Refusal?>(NoAnswer, devices => devices.RemoveAsync(device, stop));

    public Task<VmSurvey?> SurveyAsync(VmConfig config, CancellationToken stop) => RunAsync<VmSurvey?>(null, async devices =>
    {
        var survey = await devices.SurveyAsync(config.Hubs, stop);
        string?[] more = [devices.HasUsbHost ? null : NoUsbHost, _link.MayReceiveDescriptors ? null : $"its QEMU gets devices only if it can open them itself: {PeerTrust.Remedy}"];
        return survey with { Faults = [.. survey.Faults, .. more.OfType<string>()] };
    });

    // Its command line is not ours to read, and what that passes shows as busy.
    public Task<IReadOnlyList<OwnPassthrough>> ListOwnPassthroughAsync(CancellationToken stop) => Task.FromResult<IReadOnlyList<OwnPassthrough>>([]);

    public Task<(JsonElement Reply, string? Problem)> ExecuteAsync(string command, JsonObject? arguments, CancellationToken stop) =>
        RunAsync<(JsonElement, string?)>((default, "did not answer; it may still carry the command out"), async devices =>
        {
            _stale = true;
            return ((await devices.Connection.ExecuteAsync(command, arguments, stop)).Message, null);
        });

    public void Dispose() => _link.Dispose();

    private VmView View(IReadOnlyList<GuestDevice> devices) => _status switch
    {
        // Its devices must match the incoming stream, so they are neither listed nor touched.
        "inmigrate" => new(VmState.Off, "is waiting for an incoming migration", Backoff.Poll),
        "finish-migrate" => new(VmState.Running, LookAgain: Backoff.Poll) { Devices = devices },
        "shutdown" or "guest-panicked" or "postmigrate" => new(VmState.Off, $"is not running (QEMU's state is {_status})") { Devices = devices },
        _ => new(VmState.Running) { Devices = devices },
    };

    private async Task<bool> IsMigratingAsync(QmpConnection qmp, CancellationToken stop) =>
        _wasMigrating = (await qmp.ExecuteAsync("query-migrate", null, stop)).Value.Member("status").Text()
            is not (null or "none" or "completed" or "failed" or "cancelled");

    private async Task<T> RunAsync<T>(T unanswered, Func<QmpDevices, Task<T>> work)
    {
        try
        {
            return _devices is null ? unanswered : await work(_devices);
        }
        catch (Exception e) when (e is TimeoutException or IOException)
        {
            _stale = true;
            return unanswered;
        }
    }

    private void OnEvent(JsonElement message)
    {
        // Loading a snapshot closes our devices with no event but RESUME.
        if (message.Member("event").Text() is not ("DEVICE_DELETED" or "STOP" or "RESUME" or "RESET" or "SHUTDOWN" or "GUEST_PANICKED")) return;
        _stale = true;
        _changed();
    }
}
