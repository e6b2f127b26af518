using System.Text.Json;
using Hotplugger.Config;
using Hotplugger.Usb;

namespace Hotplugger.Vms.Qmp;

/// <param name="Path">In QEMU's object tree.</param>
internal sealed record QemuBus(GuestBus Bus, string Path);

internal sealed record QemuObject(string Name, string Type, string Path);

/// <summary>Finds controllers and our devices in QEMU's object tree.</summary>
internal sealed class QemuObjects(QmpConnection qmp, CancellationToken stop)
{
    public const string WithIds = "/machine/peripheral";
    public const string WithoutIds = "/machine/peripheral-anon";
    private const string OfTheBoard = "/machine/unattached";
    private const int MaxPorts = 15;
    private const int EhciPorts = 6;
    private const int UhciPorts = 2;

    public async Task<bool> HasUsbHostAsync()
    {
        var reply = await qmp.ExecuteAsync("device-list-properties", new() { ["typename"] = "usb-host" }, stop);
        return reply.Error is null;
    }

    public async Task<bool> IsAttachedAsync(DeviceKey key) =>
        (await GetAsync($"{WithIds}/{GuestId.Of(key)}", "attached")).IsTrue();

    /// <param name="known">A device never moves, so QEMU is not asked again where these are.</param>
    public async Task<Dictionary<DeviceKey, GuestDevice>> OurDevicesAsync(Dictionary<DeviceKey, GuestDevice> known)
    {
        var devices = new Dictionary<DeviceKey, GuestDevice>();
        foreach (var child in await ChildrenAsync(WithIds))
        {
            if (child.Type == "usb-host" && GuestId.Parse(child.Name) is { } key)
            {
                var before = known.GetValueOrDefault(key);
                bool isLive = await IsAttachedAsync(key);
                var address = before?.Address ?? await AddressAsync(child.Path);
                devices[key] = new GuestDevice(key, isLive, before?.Remark, address);
            }
        }

        return devices;
    }

    /// <summary>Counts the devices on a bus's own ports, as opposed to those behind a hub.</summary>
    public async Task<int> CountUsedAsync(string busPath)
    {
        int used = 0;
        var links = await ChildrenAsync(busPath, "link");
        foreach (var link in links.Where(link => link.Name.StartsWith("child[", StringComparison.Ordinal)))
        {
            string port = (await GetAsync(link.Path, "port")).Text() ?? "";
            used += port.Contains('.') ? 0 : 1;
        }

        return used;
    }

    public async Task<List<QemuBus>> BusesAsync()
    {
        var buses = new List<QemuBus>();
        var companionPorts = new Dictionary<string, int>();
        foreach (var device in await DevicesAsync())
        {
            if (await ShapeAsync(device) is not { } shape)
            {
                continue;
            }

            var children = await ChildrenAsync(device.Path);
            if (children.Find(child => child.Type == "usb-bus") is { } bus)
            {
                buses.Add(new QemuBus(shape with { Name = bus.Name }, bus.Path));
            }
            else if ((await GetAsync(device.Path, "masterbus")).Text() is { } master)
            {
                // A companion has no bus: it serves the slow devices on an EHCI's ports.
                companionPorts[master] = companionPorts.GetValueOrDefault(master) + shape.Full;
            }
        }

        return [.. buses.OrderBy(one => one.Bus.Name, StringComparer.Ordinal).Select(WithCompanions)];

        QemuBus WithCompanions(QemuBus one)
        {
            int full = one.Bus.Full + companionPorts.GetValueOrDefault(one.Bus.Name);
            return one with { Bus = one.Bus with { Full = full } };
        }
    }

    private async Task<List<QemuObject>> DevicesAsync()
    {
        var ofTheBoard = await ChildrenAsync(OfTheBoard);
        List<QemuObject> devices = [.. await ChildrenAsync(WithIds), .. await ChildrenAsync(WithoutIds), .. ofTheBoard];

        // Newer QEMUs keep the PC's controller inside its south bridge.
        foreach (var bridge in ofTheBoard.Where(device => device.Type.StartsWith("PIIX", StringComparison.Ordinal)))
        {
            devices.AddRange(await ChildrenAsync(bridge.Path));
        }

        return devices;
    }

    /// <summary>Null if it is no USB controller.</summary>
    private async Task<GuestBus?> ShapeAsync(QemuObject device)
    {
        if (device.Type.Contains("xhci"))
        {
            int slow = await CountAsync(device.Path, "p2");
            return new GuestBus("", slow, slow, await CountAsync(device.Path, "p3"));
        }

        if (device.Type.Contains("ehci"))
        {
            return new GuestBus("", Full: 0, EhciPorts);
        }

        if (device.Type.Contains("uhci"))
        {
            return new GuestBus("", UhciPorts);
        }

        return device.Type.Contains("ohci") ? new GuestBus("", await CountAsync(device.Path, "num-ports")) : null;
    }

    private async Task<GuestAddress?> AddressAsync(string path)
    {
        string? bus = Path.GetFileName((await GetAsync(path, "parent_bus")).Text());
        string? port = (await GetAsync(path, "port")).Text();
        return bus is not null && int.TryParse(port, out int number) ? new GuestAddress(bus, number) : null;
    }

    private async Task<int> CountAsync(string path, string property) =>
        Math.Clamp((await GetAsync(path, property)).Number() ?? 0, 0, MaxPorts);

    public async Task<JsonElement> GetAsync(string path, string property)
    {
        var reply = await qmp.ExecuteAsync("qom-get", new() { ["path"] = path, ["property"] = property }, stop);
        return reply.Value;
    }

    public async Task<List<QemuObject>> ChildrenAsync(string path, string relation = "child")
    {
        var reply = await qmp.ExecuteAsync("qom-list", new() { ["path"] = path }, stop);
        var children = new List<QemuObject>();
        foreach (var entry in reply.Value.Items())
        {
            // A type reads "child<usb-host>".
            string name = entry.Member("name").Text() ?? "";
            if (entry.Member("type").Text()?.Split('<', '>') is [var kind, var type, ""] && kind == relation)
            {
                children.Add(new QemuObject(name, type, $"{path}/{name}"));
            }
        }

        return children;
    }
}
