using System.Text.Json;
using Hotplugger.Config;
using Hotplugger.Usb;

namespace Hotplugger.Vms.Qmp;

/// <summary>Finds controllers and our devices in QEMU's object tree.</summary>
internal sealed class QemuObjects(QmpConnection qmp, CancellationToken stop)
{
    private const string Named = "/machine/peripheral";
    private const int MaxPorts = 15, EhciPorts = 6, UhciPorts = 2;

    /// <summary>Null if this QEMU has no usb-host device at all.</summary>
    public async Task<HashSet<string?>?> UsbHostPropertiesAsync() =>
        await qmp.ExecuteAsync("device-list-properties", new() { ["typename"] = "usb-host" }, stop) is { Error: null } reply
            ? [.. reply.Value.Items().Select(property => property.Member("name").Text())]
            : null;

    public async Task<bool> IsAttachedAsync(DeviceKey key) => (await GetAsync($"{Named}/{GuestId.Of(key)}", "attached")).IsTrue();

    public async Task<List<GuestDevice>> OurDevicesAsync()
    {
        var devices = new List<GuestDevice>();
        foreach (var (name, type) in await ChildrenAsync(Named))
        {
            if (type == "usb-host" && GuestId.Parse(name) is { } key) devices.Add(new GuestDevice(key, await IsAttachedAsync(key), Address: await AddressAsync($"{Named}/{name}")));
        }
        return devices;
    }

    /// <summary>Counts the devices on a bus's own ports, as opposed to those behind a hub.</summary>
    public async Task<int> CountUsedAsync(string busPath)
    {
        int used = 0;
        foreach (var (link, _) in (await ChildrenAsync(busPath, "link")).Where(child => child.Name.StartsWith("child[", StringComparison.Ordinal)))
        {
            if ((await GetAsync($"{busPath}/{link}", "port")).Text()?.Contains('.') != true) used++;
        }
        return used;
    }

    public async Task<List<(GuestBus Bus, string Path)>> BusesAsync()
    {
        var buses = new List<(GuestBus Bus, string Path)>();
        var companions = new List<(string? Master, int Ports)>();
        // Devices with an id, those without, and those that the board makes.
        var folders = new Queue<string>([Named, "/machine/peripheral-anon", "/machine/unattached"]);
        while (folders.TryDequeue(out string? folder))
        {
            foreach (var (name, type) in await ChildrenAsync(folder))
            {
                string path = $"{folder}/{name}";
                // Newer QEMUs keep the PC's controller inside its south bridge.
                if (type.StartsWith("PIIX", StringComparison.Ordinal) && folder == "/machine/unattached") folders.Enqueue(path);
                if (await ShapeAsync(path, type) is not { } shape) continue;

                // A companion has no bus: it serves the slow devices on an EHCI's ports.
                if ((await ChildrenAsync(path)).FirstOrDefault(child => child.Type == "usb-bus").Name is { } bus) buses.Add((shape with { Name = bus }, $"{path}/{bus}"));
                else companions.Add(((await GetAsync(path, "masterbus")).Text(), shape.Full));
            }
        }
        return [.. buses
            .OrderBy(one => one.Bus.Name, StringComparer.Ordinal)
            .Select(one => (one.Bus with { Full = one.Bus.Full + companions.Where(c => c.Master == one.Bus.Name).Sum(c => c.Ports) }, one.Path))];
    }

    private async Task<GuestBus?> ShapeAsync(string path, string type)
    {
        if (type.Contains("xhci"))
        {
            int slow = await CountAsync(path, "p2");
            return new GuestBus("", slow, slow, await CountAsync(path, "p3"));
        }
        if (type.Contains("ehci")) return new GuestBus("", Full: 0, EhciPorts);
        if (type.Contains("uhci")) return new GuestBus("", UhciPorts);
        return type.Contains("ohci") ? new GuestBus("", await CountAsync(path, "num-ports")) : null;
    }

    private async Task<GuestAddress?> AddressAsync(string path)
    {
        string? bus = Path.GetFileName((await GetAsync(path, "parent_bus")).Text());
        string? port = (await GetAsync(path, "port")).Text();
        return bus is not null && int.TryParse(port, out int number) ? new GuestAddress(bus, number) : null;
    }

    private async Task<int> CountAsync(string path, string property) => Math.Clamp((await GetAsync(path, property)).Number() ?? 0, 0, MaxPorts);

    private async Task<JsonElement> GetAsync(string path, string property) =>
        (await qmp.ExecuteAsync("qom-get", new() { ["path"] = path, ["property"] = property }, stop)).Value;

    private async Task<List<(string Name, string Type)>> ChildrenAsync(string path, string relation = "child") =>
    [
        .. from entry in (await qmp.ExecuteAsync("qom-list", new() { ["path"] = path }, stop)).Value.Items()
           let type = entry.Member("type").Text()?.Split('<', '>')
           where type is [_, _, ""] && type[0] == relation
           select (entry.Member("name").Text() ?? "", type[1]),
    ];
}
