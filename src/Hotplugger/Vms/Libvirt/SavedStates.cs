using Hotplugger.Linux;
using Hotplugger.Usb;

namespace Hotplugger.Vms.Libvirt;

/// <summary>
/// Makes our hostdevs harmless in one domain's snapshots and managed save: see <see cref="SavedXml"/>. A rewrite
/// can itself do harm, so this touches only what needs it, looks again just before, and stops at the first surprise.
/// </summary>
internal sealed class SavedStates(LibvirtPlace place, TimeProvider time)
{
    /// <summary>Then the domain's devices get their turn, however many snapshots are left.</summary>
    private static readonly TimeSpan LongestTurn = TimeSpan.FromSeconds(2);

    /// <summary>What libvirt has refused to change, by the state's description.</summary>
    private readonly Dictionary<string, string> _refusals = [];
    private volatile bool _mayHaveChanged = true;
    private bool _isManagedSaveDue;
    private bool _hasSnapshotWithOurs;

    /// <summary>Null while they have yet to be listed.</summary>
    private Queue<string>? _snapshotsDue = [];
    private Wait? _wait;
    private Halt? _halt;

    public Upkeep Upkeep
    {
        get
        {
            string?[] problems =
            [
                _halt?.Problem,
                _wait is { IsProblem: true } ? _wait.Text : null,
                .. _refusals.Values,
            ];
            var upkeep = Upkeep.Of(isDone: _wait is null, problems);
            return _wait is { IsProblem: false } ? upkeep with { Remarks = [.. upkeep.Remarks, _wait.Text] } : upkeep;
        }
    }

    /// <summary>Whether a revert may bring back a hostdev of ours. It may, until each snapshot has been read.</summary>
    public bool SnapshotMayListOurs => _hasSnapshotWithOurs || _mayHaveChanged || _snapshotsDue is not { Count: 0 };

    /// <summary>libvirt has no event for a new snapshot, so any sign of one counts.</summary>
    public void Doubt() => _mayHaveChanged = true;

    /// <summary>Throws if libvirt does not answer.</summary>
    public async Task SweepAsync(LibvirtCalls calls, Domain domain, bool isOff, CancellationToken stop)
    {
        // A restart of libvirt, which is the remedy, ends the connection.
        if (_halt?.Connection == calls.Connection)
        {
            return;
        }

        _halt = null;
        if (_mayHaveChanged)
        {
            _mayHaveChanged = false;
            _isManagedSaveDue = true;
            _snapshotsDue = null;
            _hasSnapshotWithOurs = false;
        }

        var sweep = new Sweep(calls, domain, stop);
        _wait = _isManagedSaveDue && isOff ? await MendManagedSaveAsync(sweep) : null;

        // The event of its end may have come between the last look and now.
        _isManagedSaveDue = !isOff || _wait is not null;
        _wait ??= await ListSnapshotsAsync(sweep) ?? await MendSnapshotsAsync(sweep);
    }

    private static string Unsafe(string what) => $"may take devices past the guards when its {what} is loaded";

    /// <summary>Null if libvirt can take a rewrite this instant.</summary>
    private static async Task<Wait?> FindObstacleAsync(Sweep sweep, string what, string folder, string xml)
    {
        var state = await sweep.Calls.GetStateAsync(sweep.Domain, sweep.Stop);

        // libvirt drops a snapshot from its list if it cannot write the new version.
        if (state.IsPausedOnDiskError || !DiskSpace.HasRoom(folder, 2L * xml.Length))
        {
            return new Wait(
                $"{Unsafe(what)}, which is not rewritten while a disk is full; make room, as in {folder}",
                IsProblem: true
            );
        }

        // libvirt lists a snapshot while it is made, reverted to or deleted. A rewrite would wait for that job, and then undo it.
        bool isBusy = state.IsStarting || await sweep.Calls.HasJobAsync(sweep.Domain, state.IsOff, sweep.Stop);
        return isBusy ? WaitForJob(what) : null;
    }

    private static Wait WaitForJob(string what) =>
        new($"{Unsafe(what)}, until libvirt has ended the job that it is busy with");

    private async Task<Wait?> MendManagedSaveAsync(Sweep sweep)
    {
        const string What = "managed save";
        var (calls, domain, stop) = sweep;
        try
        {
            _refusals.Remove(What);
            string xml = await calls.GetManagedSaveAsync(domain, stop) ?? "";
            if (SavedXml.IsHarmless(xml))
            {
                return null;
            }

            if (await FindObstacleAsync(sweep, What, $"{place.StatesFolder}/save", xml) is { } wait)
            {
                return wait;
            }

            if (await calls.GetManagedSaveAsync(domain, stop) != xml)
            {
                return WaitForJob(What);
            }

            await calls.RedefineManagedSaveAsync(domain, SavedXml.MakeHarmless(xml), stop);
        }
        catch (LibvirtException e)
        {
            NoteRefusal(What, e);
        }

        return null;
    }

    private async Task<Wait?> ListSnapshotsAsync(Sweep sweep)
    {
        try
        {
            if (_snapshotsDue is null)
            {
                var names = await sweep.Calls.ListSnapshotsAsync(sweep.Domain, sweep.Stop);
                _snapshotsDue = new Queue<string>(names);
                var deleted = _refusals
                    .Keys.Where(what => what.StartsWith("snapshot", StringComparison.Ordinal))
                    .Except(names.Select(Describe));
                deleted.ToList().ForEach(what => _refusals.Remove(what));
            }

            return null;
        }
        catch (LibvirtException e) when (e.Code != LibvirtException.NoSuchDomain)
        {
            return new Wait(
                $"{Unsafe("snapshot")}, as they cannot be listed; libvirt says: {e.Message}",
                IsProblem: true
            );
        }
    }

    private async Task<Wait?> MendSnapshotsAsync(Sweep sweep)
    {
        long start = time.GetTimestamp();
        while (_halt is null && _snapshotsDue?.TryPeek(out string? name) == true)
        {
            if (time.GetElapsedTime(start) >= LongestTurn)
            {
                return new Wait(
                    $"has {_snapshotsDue.Count} snapshots that have yet to be checked for our devices, so wait before a revert"
                );
            }

            if (await MendSnapshotAsync(sweep, name) is { } wait)
            {
                return wait;
            }

            _snapshotsDue.Dequeue();
        }

        return null;
    }

    private static string Describe(string snapshot) => $"snapshot '{PlainText.Excerpt(snapshot)}'";

    private async Task<Wait?> MendSnapshotAsync(Sweep sweep, string name)
    {
        string what = Describe(name);
        var (calls, domain, stop) = sweep;
        try
        {
            _refusals.Remove(what);
            string xml = await calls.GetSnapshotAsync(domain, name, stop);
            if (!SavedXml.IsRevertedAsItRan(xml) || !SavedXml.ListsOurs(xml))
            {
                return null;
            }

            _hasSnapshotWithOurs = true;
            if (SavedXml.IsHarmless(xml))
            {
                return null;
            }

            if (await FindObstacleAsync(sweep, what, $"{place.StatesFolder}/snapshot/{domain.Name}", xml) is { } wait)
            {
                return wait;
            }

            if (await calls.GetSnapshotAsync(domain, name, stop) != xml)
            {
                return WaitForJob(what);
            }

            await RedefineAsync(sweep, what, SavedXml.MakeHarmless(xml));
        }
        catch (LibvirtException e) when (e.Code == LibvirtException.TimedOut)
        {
            return WaitForJob(what);
        }
        catch (LibvirtException e) when (e.Code != LibvirtException.NoSuchSnapshot)
        {
            NoteRefusal(what, e);
        }
        catch (LibvirtException)
        {
            // It was deleted meanwhile.
        }

        return null;
    }

    private async Task RedefineAsync(Sweep sweep, string what, string xml)
    {
        try
        {
            await sweep.Calls.RedefineSnapshotAsync(sweep.Domain, xml, sweep.Stop);
        }
        catch (LibvirtException e) when (e.Code is LibvirtException.Internal or LibvirtException.OfSystem)
        {
            string restart = place.SessionUser is null
                ? "run 'systemctl try-restart libvirtd virtqemud'"
                : "end the session's libvirt daemon";
            string problem =
                $"gets no more of its snapshots made safe, as libvirt failed to rewrite its {what} ({e.Message}). "
                + "libvirt may have dropped that from its list, but still has its data and its file. "
                + $"To get it back, mend the cause and {restart}; running domains go on";
            _halt = new Halt(sweep.Calls.Connection, problem);
        }
    }

    private void NoteRefusal(string what, LibvirtException refusal) =>
        _refusals[what] = $"{Unsafe(what)}, so unplug them first; libvirt says: {refusal.Message}";

    private sealed record Sweep(LibvirtCalls Calls, Domain Domain, CancellationToken Stop);

    /// <summary>Why the sweep goes on later.</summary>
    /// <param name="IsProblem">It will not pass by itself.</param>
    private sealed record Wait(string Text, bool IsProblem = false);

    private sealed record Halt(LibvirtConnection Connection, string Problem);
}
