using System.Text.Json.Nodes;
using Hotplugger.Config;
using Hotplugger.Linux;
using Hotplugger.Usb;

namespace Hotplugger.Vms.Qmp;

/// <summary>Our devices in one QEMU, for the life of one connection: lists, adds and removes them.</summary>
internal sealed class QmpDevices(QmpConnection qmp, Sysfs sysfs)
{
    // QEMU never frees a set that usb-host has used, so one id serves every device; of several
    // descriptors in a set it takes the newest. The number keeps clear of the ids that others get.
    private const int FdSet = 18512;

    private static readonly Remedies Remedies = new(
        "start QEMU with -device qemu-xhci,p2=15,p3=15",
        "unplug another device, or give it more with -device qemu-xhci,p2=15,p3=15");

    // QEMU does not tell which ports are in use, but trying a taken one is harmless. Null: by someone else.
    private readonly Dictionary<(string Bus, int Port), DeviceKey?> _taken = [];
    private Dictionary<DeviceKey, GuestDevice> _devices = [];
    private HashSet<string?>? _usbHost;
    private List<(GuestBus Bus, string Path)> _buses = [];

    public QmpConnection Connection => qmp;

    public IReadOnlyList<GuestDevice> Ours => [.. _devices.Values];

    public GuestPorts Ports => new([.. _buses.Select(one => one.Bus)], port => _taken.ContainsKey((port.Bus.Name, port.Number)), Remedies);

    public bool HasUsbHost => _usbHost is not null;

    public async Task RefreshAsync(CancellationToken stop)
    {
        var objects = new QemuObjects(qmp, stop);
        _usbHost ??= await objects.UsbHostPropertiesAsync();
        await RefreshBusesAsync(stop);
        _devices = (await objects.OurDevicesAsync())
            .DistinctBy(found => found.Key)
            .ToDictionary(found => found.Key, found => found with { Remark = _devices.GetValueOrDefault(found.Key)?.Remark });
        Release(holder => holder is not { } key || !_devices.ContainsKey(key));
        // Left by a daemon that died halfway, or by QEMU up to 9.0, which closes none while paused.
        await RemoveDescriptorsAsync(stop);
    }

    public async Task RefreshBusesAsync(CancellationToken stop) => _buses = await new QemuObjects(qmp, stop).BusesAsync();

    public async Task<VmSurvey> SurveyAsync(IReadOnlyList<string> hubs, CancellationToken stop)
    {
        await RefreshBusesAsync(stop);
        var used = new Dictionary<GuestBus, int>();
        foreach (var (bus, path) in _buses) used[bus] = await new QemuObjects(qmp, stop).CountUsedAsync(path);
        return Ports.Survey(hubs, bus => used[bus]);
    }

    public async Task<Refusal?> AddAsync(UsbDevice device, VmConfig config, PortWishes wishes, bool trusted, CancellationToken stop)
    {
        var arguments = new JsonObject { ["driver"] = "usb-host", ["id"] = GuestId.Of(device.Key) };
        if (config.GuestReset == GuestReset.Off) arguments["guest-reset"] = false;
        if (config.GuestReset == GuestReset.On) arguments["guest-resets-all"] = true;
        if (_usbHost?.Contains("hostdevice") != true)
        {
            (arguments["hostbus"], arguments["hostaddr"]) = (device.Port.Bus, device.Key.Number);
            return await PlaceAsync(device, config, wishes, arguments, "; a QEMU this old needs access of its own to the device", stop);
        }
        if (!trusted)
        {
            arguments["hostdevice"] = device.Key.Node;
            return await PlaceAsync(device, config, wishes, arguments, $"; {PeerTrust.Remedy}", stop);
        }

        // Our copy must not outlast the attach: usbfs keeps QEMU's claims alive until the last copy goes.
        using var node = sysfs.Open(device.Key, out string problem);
        if (node is null) return new(RefusalKind.Failed, problem);

        // QEMU claims a device only when the guest configures it. Until then any program could.
        var claimed = device.CanBeClaimedAhead ? sysfs.Interfaces(device.Port) : [];
        claimed.ForEach(one => Usbfs.SeizeInterface(node, one.Number));
        if ((await qmp.ExecuteAsync("add-fd", new() { ["fdset-id"] = FdSet }, node, stop)).Error is { } error)
            return new(RefusalKind.Failed, $"QEMU did not take the device's descriptor ({error}); a proxy or a security policy may be in the way");

        arguments["hostdevice"] = $"/dev/fdset/{FdSet}";
        var refusal = await PlaceAsync(device, config, wishes, arguments, "; its own error output has the cause", stop);

        // QEMU never closes the descriptor of a device that it failed to add.
        if (refusal is not null) claimed.ForEach(one => Usbfs.ReleaseInterface(node, one.Number));
        await RemoveDescriptorsAsync(stop);
        return refusal;
    }

    public async Task<Refusal?> RemoveAsync(DeviceKey key, CancellationToken stop)
    {
        // For USB the reply means that it is done; DEVICE_DELETED can come before or after it.
        var reply = await qmp.ExecuteAsync("device_del", new() { ["id"] = GuestId.Of(key) }, stop);
        if (reply is { Error: { } error, ErrorClass: not "DeviceNotFound" }) return new(RefusalKind.Later, $"QEMU says: {error}");
        _devices.Remove(key);
        // A device that we adopted sits on a port that we know only as taken.
        Release(holder => holder is null || holder == key);
        return null;
    }

    private async Task<Refusal?> PlaceAsync(UsbDevice device, VmConfig config, PortWishes wishes, JsonObject arguments, string hint, CancellationToken stop)
    {
        foreach (var port in Ports.For(device, config.Hubs, wishes))
        {
            (arguments["bus"], arguments["port"]) = (port.Bus.Name, port.Number.ToString());
            string? error = (await qmp.ExecuteAsync("device_add", arguments, stop)).Error;
            if (error is null)
            {
                _taken[(port.Bus.Name, port.Number)] = device.Key;
                bool isLive = await new QemuObjects(qmp, stop).IsAttachedAsync(device.Key);
                _devices[device.Key] = new GuestDevice(device.Key, isLive, GuestPorts.Remark(device, port), port.Address);
                return isLive ? null : new(RefusalKind.Failed, "QEMU took the device but did not open it" + hint);
            }
            // Every error here has the same class, so only the text tells a taken port from a failed device.
            if (!error.Contains("(in use?)")) return new(RefusalKind.Failed, $"QEMU says: {error}{hint}");
            _taken[(port.Bus.Name, port.Number)] = null;
        }
        return Ports.Check(device, config.Hubs);
    }

    private Task<QmpReply> RemoveDescriptorsAsync(CancellationToken stop) => qmp.ExecuteAsync("remove-fd", new() { ["fdset-id"] = FdSet }, stop);

    private void Release(Func<DeviceKey?, bool> isFree)
    {
        foreach (var (port, holder) in _taken)
        {
            if (isFree(holder)) _taken.Remove(port);
        }
    }
}
