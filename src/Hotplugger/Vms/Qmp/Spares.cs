using System.Text;
using System.Text.Json.Nodes;
using Hotplugger.Config;

namespace Hotplugger.Vms.Qmp;

/// <summary>
/// One QEMU's spares. Before one is taken out, a note of it is left in that QEMU. The note outlasts a crash of the
/// daemon and ends with the VM, so any later daemon can put the spare back. Its calls throw as the connection's do.
/// </summary>
internal sealed class Spares
{
    /// <summary>An object that holds a text, and does nothing unless a server is told to use it.</summary>
    private const string NoteType = "authz-simple";
    private const string NoteProperty = "identity";
    private const string NotePrefix = "hotplugger-spare-";

    /// <summary>With their paths in QEMU's object tree.</summary>
    private Dictionary<Spare, string> _present = [];
    private List<Spare> _noted = [];
    private readonly Dictionary<Spare, string?> _problems = [];

    /// <summary>Those that wait for a device, in the order of their ports.</summary>
    public List<Spare> Present =>
        [
            .. _present
                .Keys.OrderBy(spare => spare.Address.Bus, StringComparer.Ordinal)
                .ThenBy(spare => spare.Address.Port),
        ];

    /// <summary>Those that were taken out, and have yet to be put back.</summary>
    public List<Spare> Lent => [.. _noted];

    /// <summary>Why one cannot be put back, as a phrase that follows the VM's name. Null if there is none such.</summary>
    public string? Problem => _noted.Select(_problems.GetValueOrDefault).OfType<string>().FirstOrDefault();

    public async Task RefreshAsync(QmpConnection qmp, CancellationToken stop)
    {
        var objects = new QemuObjects(qmp, stop);
        _present = await new SpareFinder(qmp, objects, stop).FindAsync();

        var noted = new List<Spare>();
        foreach (var child in await objects.ChildrenAsync("/objects"))
        {
            if (child.Name.StartsWith(NotePrefix, StringComparison.Ordinal))
            {
                string text = (await objects.GetAsync(child.Path, NoteProperty)).Text() ?? "";
                if (Json.Parse(Encoding.UTF8.GetBytes(text)) is { } json && Spare.FromArguments(json) is { } spare)
                {
                    noted.Add(spare);
                }
            }
        }

        _noted = noted;
    }

    /// <summary>Frees the guest port if a spare holds it. Returns the spare whose place that is, if it is free now.</summary>
    public async Task<Spare?> LendAsync(GuestAddress address, QmpConnection qmp, CancellationToken stop)
    {
        if (Present.Find(one => one.Address == address) is not { } spare)
        {
            return _noted.Find(one => one.Address == address);
        }

        if (!_noted.Contains(spare) && !await NoteAsync(spare, qmp, stop))
        {
            return null;
        }

        var reply = await qmp.ExecuteAsync("device_del", new() { ["id"] = _present[spare] }, stop);
        if (reply.Error is not null)
        {
            return null;
        }

        _present.Remove(spare);
        return spare;
    }

    /// <summary>It stays lent, with its note, if QEMU does not take it.</summary>
    public async Task PutBackAsync(Spare spare, QmpConnection qmp, CancellationToken stop)
    {
        if (!Present.Exists(one => one.Address == spare.Address))
        {
            var reply = await qmp.AddDeviceAsync(spare.ToArguments(), stop);
            if (reply.Error is { } error)
            {
                string place = $"{spare.Address.Bus} port {spare.Address.Port}";
                _problems[spare] = error.Contains("migrat")
                    ? null
                    : $"lacks its spare on {place}, so a state that is saved now may not load; the daemon keeps trying, and a new start of the VM brings it back. QEMU says: {error}";
                return;
            }

            _present = await new SpareFinder(qmp, new QemuObjects(qmp, stop), stop).FindAsync();
        }

        await ForgetAsync(spare, qmp, stop);
    }

    public async Task ForgetAsync(Spare spare, QmpConnection qmp, CancellationToken stop)
    {
        await qmp.ExecuteAsync("object-del", new() { ["id"] = NoteId(spare) }, stop);
        _noted.Remove(spare);
        _problems.Remove(spare);
    }

    private static string NoteId(Spare spare) => $"{NotePrefix}{spare.Address.Bus}-{spare.Address.Port}";

    private async Task<bool> NoteAsync(Spare spare, QmpConnection qmp, CancellationToken stop)
    {
        var note = new JsonObject
        {
            ["qom-type"] = NoteType,
            ["id"] = NoteId(spare),
            [NoteProperty] = spare.ToArguments().ToJsonString(),
        };
        var reply = await qmp.ExecuteAsync("object-add", note, stop);
        if (reply.Error is null)
        {
            _noted.Add(spare);
        }

        return reply.Error is null;
    }
}
