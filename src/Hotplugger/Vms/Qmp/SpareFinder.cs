using System.Text.RegularExpressions;
using Hotplugger.Config;

namespace Hotplugger.Vms.Qmp;

/// <summary>Finds the spares in QEMU's object tree, and the guest port of each.</summary>
internal sealed partial class SpareFinder(QmpConnection qmp, QemuObjects objects, CancellationToken stop)
{
    /// <summary>Each with its path. One behind a hub is left out, as no device of ours goes there.</summary>
    public async Task<Dictionary<Spare, string>> FindAsync()
    {
        var found = new Dictionary<Spare, string>();
        foreach (var child in await ListAsync(QemuObjects.WithIds))
        {
            await AddAsync(found, child, child.Name, rank: 0);
        }

        // Those with no id are called device[0], device[1] and so on, in the order in which they were made.
        var anonymous = await ListAsync(QemuObjects.WithoutIds);
        var inOrder = anonymous.OrderBy(child => child.Name.Length).ThenBy(child => child.Name, StringComparer.Ordinal);
        foreach (var (rank, child) in inOrder.Index())
        {
            await AddAsync(found, child, id: null, rank);
        }

        return found;
    }

    [GeneratedRegex(@"Port (?<port>[0-9.]+), Speed [0-9.]+ Mb/s, Product USB Host Device(, ID: (?<id>\S+))?")]
    private static partial Regex EmptyUsbHost();

    private async Task<List<QemuObject>> ListAsync(string folder)
    {
        var spares = new List<QemuObject>();
        foreach (var child in await objects.ChildrenAsync(folder))
        {
            bool mayBeSpare = child.Type == "usb-host" && GuestId.Parse(child.Name) is null;
            if (mayBeSpare && (await objects.GetAsync(child.Path, "hostbus")).Number() == Spare.HostBus)
            {
                spares.Add(child);
            }
        }

        return spares;
    }

    /// <param name="rank">How many spares with the same id, which is none, come before it.</param>
    private async Task AddAsync(Dictionary<Spare, string> found, QemuObject child, string? id, int rank)
    {
        string? bus = Path.GetFileName((await objects.GetAsync(child.Path, "parent_bus")).Text());
        string? port = (await objects.GetAsync(child.Path, "port")).Text();
        if (string.IsNullOrEmpty(port))
        {
            port = await PortThatQemuChoseAsync(id, rank);
        }

        if (bus is null || !int.TryParse(port, out int number))
        {
            return;
        }

        string? hostPort = (await objects.GetAsync(child.Path, "hostport")).Text();
        int? bootIndex = (await objects.GetAsync(child.Path, "bootindex")).Number();
        var spare = new Spare(new GuestAddress(bus, number), id, hostPort, bootIndex >= 0 ? bootIndex : null);
        found[spare] = child.Path;
    }

    /// <summary>Only the human monitor tells it.</summary>
    private async Task<string?> PortThatQemuChoseAsync(string? id, int rank)
    {
        var reply = await qmp.ExecuteAsync("human-monitor-command", new() { ["command-line"] = "info usb" }, stop);
        var lines = EmptyUsbHost().Matches(reply.Value.Text() ?? "");
        var withThatId = lines.Where(line => line.Groups["id"].Value == (id ?? ""));
        return withThatId.ElementAtOrDefault(rank)?.Groups["port"].Value;
    }
}
