using System.Text.Json;
using System.Text.Json.Nodes;
using Hotplugger.Config;
using Hotplugger.Linux;
using Hotplugger.Usb;

namespace Hotplugger.Vms.Libvirt;

/// <summary>A libvirt domain. libvirt itself gives QEMU access to each device, so its confinement stays on.</summary>
internal sealed class LibvirtVm : IVm
{
    private const int LiveOnly = 1;
    private const int Paused = 3, ShutOff = 5, Crashed = 6;
    private const int ForMigration = 2, ForSaving = 3, AfterCrash = 10, StartingUp = 11;

    /// <summary>libvirt itself waits 30 s for a domain that is busy with another job.</summary>
    private static readonly TimeSpan CallLimit = TimeSpan.FromSeconds(35), RemovalLimit = TimeSpan.FromSeconds(5);
    private static readonly VmView Silent = new(VmState.Stalled, "does not answer through libvirt; it may be frozen or busy, and its devices follow when it answers");
    private static readonly Refusal NoAnswer = new(RefusalKind.Later, "libvirt did not answer");

    private readonly string _name;
    private readonly LibvirtService _libvirt;
    private readonly TimeProvider _time;
    private readonly Action _changed;
    private readonly Dictionary<DeviceKey, string?> _remarks = [];
    private readonly Dictionary<DeviceKey, int> _descriptors = [];
    private LibvirtConnection? _connection;
    private PendingCalls<RpcMessage>.Call? _last;
    private Domain? _domain;
    private DomainXml? _xml;
    private VmView _view = new(VmState.Unknown);
    private TaskCompletionSource? _nextEvent;
    private bool _isMoving;
    private volatile bool _stale = true;

    /// <param name="name">The domain's name or UUID.</param>
    public LibvirtVm(string name, LibvirtService libvirt, TimeProvider time, Action changed)
    {
        (_name, _libvirt, _time, _changed) = (name, libvirt, time, changed);
        libvirt.Join(OnEvent);
    }

    public int? ProcessId { get; private set; }

    public void Doubt() => _stale = true;

    public async Task<VmView> InspectAsync(VmConfig config, CancellationToken stop)
    {
        var access = await _libvirt.OpenAsync(stop);
        if (access.Connection is not { } connection)
        {
            return DomainProcess.IsAlive(_libvirt.Folder, _name)
                ? new(VmState.Stalled, $"is out of reach: {access.Problem}", access.LookAgain < Backoff.Poll ? access.LookAgain : Backoff.Poll)
                : VmView.Fault($"is not running, and {access.Problem}", access.LookAgain);
        }
        if (connection != _connection) (_connection, _stale) = (connection, true);
        if (_last?.IsOverdue == true) return Silent;
        if (!_stale) return _view;

        try
        {
            _stale = false;
            _view = await ReadAsync(stop);
            if (_view.LookAgain is not null) _stale = true;
            return _view;
        }
        catch (Exception e) when (e is TimeoutException or IOException or LibvirtException)
        {
            _stale = true;
            if (e is IOException fault) _libvirt.Drop(connection, fault);
            return e switch
            {
                TimeoutException => Silent,
                // A transient domain has ended between two calls, or the connection has.
                IOException or LibvirtException { Code: LibvirtException.NoSuchDomain } => await InspectAsync(config, stop),
                _ => new(VmState.Stalled, $"cannot be read; libvirt says: {e.Message}", Backoff.Poll),
            };
        }
    }

    public Task<Refusal?> CheckAsync(UsbDevice device, VmConfig config, CancellationToken stop) => Task.FromResult(
        _isMoving || _xml is null ? new(RefusalKind.Later, "the VM is being saved or migrated; the device follows when that ends")
        : _xml.OthersPass(device.Key) ? new(RefusalKind.Busy, "the domain's own XML already passes it; remove that hostdev to let Hotplugger manage the device")
        : _xml.Ports.Check(device, config.Hubs));

    public Task<Refusal?> AttachAsync(UsbDevice device, VmConfig config, PortWishes wishes, CancellationToken stop) => ChangeAsync(async (domain, xml) =>
    {
        var port = xml.Ports.For(device, config.Hubs, wishes)[0];
        _remarks[device.Key] = GuestPorts.Remark(device, port);
        await CallAsync(Procedure.AttachDevice, new XdrWriter().Domain(domain).Text(xml.Hostdev(device, port, config.GuestReset)).Int(LiveOnly), stop);
    });

    public Task<Refusal?> DetachAsync(DeviceKey device, CancellationToken stop) => ChangeAsync(async (domain, _) =>
    {
        // The call only starts the removal. An event follows when libvirt has done its part.
        var next = (_nextEvent = new(TaskCreationOptions.RunContinuationsAsynchronously)).Task;
        await CallAsync(Procedure.DetachByAlias, new XdrWriter().Domain(domain).Text(DomainXml.Alias(device)).Int(LiveOnly), stop);
        await next.WaitAsync(RemovalLimit, _time, stop).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
    });

    public Task<VmSurvey?> SurveyAsync(VmConfig config, CancellationToken stop) => Task.FromResult(_xml?.Ports.Survey(config.Hubs));

    public async Task<IReadOnlyList<OwnPassthrough>> ListOwnPassthroughAsync(CancellationToken stop)
    {
        const int Persistent = 2;
        if (_domain is not { } domain || _last?.IsOverdue == true) return [];
        try
        {
            var reply = await CallAsync(Procedure.GetXml, new XdrWriter().Domain(domain).Int(Persistent), stop);
            var stored = new DomainXml(reply.Text()).OwnHostdevs($"remove it with 'virsh edit {PlainText.Of(domain.Name)}'");
            var live = _xml?.OwnHostdevs("remove it with 'virsh detach-device', or restart the domain") ?? [];
            return [.. stored.Concat(live).DistinctBy(hostdev => hostdev.Name)];
        }
        catch (Exception e) when (e is TimeoutException or IOException or LibvirtException)
        {
            return [];
        }
    }

    public Task<(JsonElement Reply, string? Problem)> ExecuteAsync(string command, JsonObject? arguments, CancellationToken stop) =>
        Task.FromResult<(JsonElement, string?)>((default, $"is run by libvirt, which has its monitor; use 'virsh qemu-monitor-command {_name}'"));

    public void Dispose()
    {
        _libvirt.Leave(OnEvent);
        if (_domain is not null && _libvirt.Owners.TryRemove(new(_domain.Uuid, this))) _libvirt.Notify(_domain);
    }

    private async Task<VmView> ReadAsync(CancellationToken stop)
    {
        var before = _domain;
        // While it is null, every domain's events count, so a definition during the look-up is not missed.
        (_domain, _xml) = (null, null);
        var domain = await LookUpAsync(stop);
        if (before is not null && before.Uuid != domain?.Uuid) _libvirt.Owners.TryRemove(new(before.Uuid, this));
        if (domain is null)
        {
            var list = await CallAsync(Procedure.ListDomains, new XdrWriter().Int(1).Int(0), stop);
            string existing = PlainText.Of(string.Join(", ", list.List(list.Domain).Select(one => one.Name).Order(StringComparer.Ordinal)));
            return VmView.Fault($"is not in libvirt: qemu:///system has no domain '{_name}' (it has {(existing is "" ? "none" : existing)}); correct 'libvirt', or define the domain");
        }
        if (_libvirt.Owners.GetOrAdd(domain.Uuid, this) != this)
            return VmView.Fault("is the same domain as another VM in the config; list its ports in one entry");

        var reply = await CallAsync(Procedure.GetState, new XdrWriter().Domain(_domain = domain).Int(0), stop);
        (int State, int Reason) status = (reply.Int(), reply.Int());
        // A domain that was restored paused gives a migration as its reason until it is resumed.
        _isMoving = status is (Paused, ForMigration or ForSaving) && await HasJobAsync(domain, stop);
        if (status is (ShutOff, _) or (Paused, StartingUp)) return new(VmState.Off, "is not running");

        _xml = new DomainXml((await CallAsync(Procedure.GetXml, new XdrWriter().Domain(domain).Int(0), stop)).Text());
        ProcessId = DomainProcess.Pid(_libvirt.Folder, domain.Name);
        List<GuestDevice> devices = [.. _xml.Ours().Select(ours =>
            ours with { IsLive = ours.IsLive && IsOpen(ours.Key), Remark = _remarks.GetValueOrDefault(ours.Key) })];
        foreach (var key in _remarks.Keys.Union(_descriptors.Keys).Except(devices.Select(device => device.Key)).ToList())
        {
            _remarks.Remove(key);
            _descriptors.Remove(key);
        }

        return status is (Crashed, _) or (Paused, AfterCrash)
            ? new(VmState.Off, "has crashed") { Devices = devices }
            : new(VmState.Running, LookAgain: _isMoving ? Backoff.Poll : null) { Devices = devices };
    }

    /// <summary>
    /// libvirt goes on listing a device that QEMU has closed. Each failed attach leaves QEMU with one more
    /// descriptor, so it is a drop in their number that tells.
    /// </summary>
    private bool IsOpen(DeviceKey key)
    {
        if (ProcessId is not { } pid) return true;
        int count = OpenFiles.In(pid, key.Node).Count;
        _descriptors.TryAdd(key, count);
        return count > 0 && count >= _descriptors[key];
    }

    private async Task<bool> HasJobAsync(Domain domain, CancellationToken stop)
    {
        const int NoJob = 0;
        try
        {
            return (await CallAsync(Procedure.GetJobInfo, new XdrWriter().Domain(domain), stop)).Int() != NoJob;
        }
        catch (LibvirtException)
        {
            // The destination of a migration refuses to say.
            return true;
        }
    }

    private async Task<Domain?> LookUpAsync(CancellationToken stop)
    {
        return (Guid.TryParse(_name, out var uuid) ? await FindAsync(Procedure.LookUpByUuid, new XdrWriter().Raw(uuid.ToByteArray(bigEndian: true))) : null)
            ?? await FindAsync(Procedure.LookUpByName, new XdrWriter().Text(_name));

        async Task<Domain?> FindAsync(Procedure procedure, XdrWriter key)
        {
            try
            {
                return (await CallAsync(procedure, key, stop)).Domain();
            }
            catch (LibvirtException e) when (e.Code == LibvirtException.NoSuchDomain)
            {
                return null;
            }
        }
    }

    private async Task<Refusal?> ChangeAsync(Func<Domain, DomainXml, Task> change)
    {
        try
        {
            if (_domain is null || _xml is null) return NoAnswer;
            await change(_domain, _xml);
            return null;
        }
        catch (LibvirtException e)
        {
            return new(e.Code == LibvirtException.TimedOut ? RefusalKind.Later : RefusalKind.Failed, $"libvirt says: {e.Message}");
        }
        catch (Exception e) when (e is TimeoutException or IOException)
        {
            return NoAnswer;
        }
        finally
        {
            _stale = true;
        }
    }

    private async Task<XdrReader> CallAsync(Procedure procedure, XdrWriter arguments, CancellationToken stop)
    {
        _last = (_connection ?? throw new InvalidOperationException("The VM has not been inspected.")).Start(procedure, arguments, _changed);
        return (await _last.WaitAsync(CallLimit, _time, stop)).Result();
    }

    private void OnEvent(Domain? subject)
    {
        if (subject is not null && _domain is { } domain && subject.Uuid != domain.Uuid) return;
        _stale = true;
        _nextEvent?.TrySetResult();
        _changed();
    }
}
