using Hotplugger.Usb;

namespace Hotplugger.Vms.Libvirt;

/// <summary>Makes our hostdevs harmless in one domain's snapshots and managed save: see <see cref="SavedXml"/>.</summary>
internal sealed class SavedStates(TimeProvider time)
{
    /// <summary>Then the domain's devices get their turn, however many snapshots are left.</summary>
    private static readonly TimeSpan LongestTurn = TimeSpan.FromSeconds(2);

    private volatile bool _mayHaveChanged = true;
    private bool _isManagedSaveDue;
    private Queue<string>? _snapshotsDue = [];

    /// <summary>What libvirt has refused to change, with the remedy.</summary>
    public string? Problem { get; private set; }

    /// <summary>libvirt has no event for a new snapshot, so any sign of one counts.</summary>
    public void Doubt() => _mayHaveChanged = true;

    /// <summary>False if some are left for later. Throws if libvirt does not answer.</summary>
    public async Task<bool> SweepAsync(LibvirtCalls calls, Domain domain, bool isOff, CancellationToken stop)
    {
        if (_mayHaveChanged)
        {
            _mayHaveChanged = false;
            _isManagedSaveDue = true;
            _snapshotsDue = null;
            Problem = null;
        }

        if (_isManagedSaveDue && isOff)
        {
            await MendManagedSaveAsync(calls, domain, stop);
        }

        // The event of its end may have come between the last look and now.
        _isManagedSaveDue = !isOff;
        _snapshotsDue ??= new Queue<string>(await calls.ListSnapshotsAsync(domain, stop));
        long start = time.GetTimestamp();
        while (time.GetElapsedTime(start) < LongestTurn && _snapshotsDue.TryPeek(out string? name))
        {
            if (!await MendSnapshotAsync(calls, domain, name, isOff, stop))
            {
                return false;
            }

            _snapshotsDue.Dequeue();
        }

        return _snapshotsDue.Count == 0;
    }

    private async Task MendManagedSaveAsync(LibvirtCalls calls, Domain domain, CancellationToken stop)
    {
        try
        {
            string xml = await calls.GetManagedSaveAsync(domain, stop) ?? "";
            string harmless = SavedXml.MakeHarmless(xml);
            if (harmless != xml)
            {
                await calls.RedefineManagedSaveAsync(domain, harmless, stop);
            }
        }
        catch (LibvirtException e)
        {
            Problem = Describe("managed save", e);
        }
    }

    /// <summary>False if it has to wait.</summary>
    private async Task<bool> MendSnapshotAsync(
        LibvirtCalls calls,
        Domain domain,
        string name,
        bool isOff,
        CancellationToken stop
    )
    {
        try
        {
            string xml = await calls.GetSnapshotAsync(domain, name, stop);
            if (SavedXml.MakeHarmless(xml) == xml)
            {
                return true;
            }

            // libvirt lists a snapshot while it is being made or deleted. To redefine it then could leave one with no data.
            if (!isOff && await calls.HasJobAsync(domain, stop))
            {
                return false;
            }

            xml = await calls.GetSnapshotAsync(domain, name, stop);
            await calls.RedefineSnapshotAsync(domain, SavedXml.MakeHarmless(xml), stop);
        }
        catch (LibvirtException e) when (e.Code == LibvirtException.TimedOut)
        {
            return false;
        }
        catch (LibvirtException e)
        {
            bool wasDeleted = e.Code == LibvirtException.NoSuchSnapshot;
            Problem = wasDeleted ? Problem : Describe($"snapshot '{PlainText.Excerpt(name)}'", e);
        }

        return true;
    }

    private static string Describe(string what, LibvirtException refusal) =>
        $"may take devices past the guards when its {what} is loaded, so unplug them first; libvirt says: {refusal.Message}";
}
