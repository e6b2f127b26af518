using Hotplugger.Linux;

namespace Hotplugger.Vms.Libvirt;

/// <summary>
/// Tells how long a domain's guest can have run. Its QEMU's age cannot, as libvirt may take seconds to set that up, and
/// the event of its start may come late. So libvirt is asked again and again, from when QEMU's pid file appears.
/// </summary>
/// <param name="mayBeStarting">Called on any thread.</param>
internal sealed class StartWatch(LibvirtPlace place, Action mayBeStarting) : IDisposable
{
    private static readonly TimeSpan Glance = TimeSpan.FromMilliseconds(200);

    private IDisposable? _pidFileWatch;

    /// <summary>Only cold_plug needs to know.</summary>
    public bool IsWanted { get; set; }

    /// <summary>Counted from the host's boot.</summary>
    public TimeSpan? LastSeenOff { get; private set; }

    public async Task<DomainState> AskStateAsync(LibvirtCalls calls, Domain domain, CancellationToken stop)
    {
        _pidFileWatch?.Dispose();
        _pidFileWatch = null;
        if (!IsWanted)
        {
            return await calls.GetStateAsync(domain, stop);
        }

        // Both come before the question, as its answer may be late.
        _pidFileWatch = PathWatcher.Start(DomainProcess.PidFile(place, domain.Name), mayBeStarting);
        var askedAt = ProcessTimes.Now;

        var state = await calls.GetStateAsync(domain, stop);
        if (state.IsOff)
        {
            LastSeenOff = askedAt;
        }

        return state;
    }

    public TimeSpan? LookAgainIn(DomainState state) => IsWanted && state.IsStarting ? Glance : null;

    public void Dispose() => _pidFileWatch?.Dispose();
}
