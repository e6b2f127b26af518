namespace Hotplugger.Vms.Libvirt;

/// <summary>A restart through libvirt. Each call is a job of its own there, so a revert can come between any two.</summary>
/// <param name="pid">Of the QEMU whose start was judged.</param>
internal sealed class DomainRestart(
    LibvirtCalls calls,
    Domain domain,
    LibvirtPlace place,
    int? pid,
    CancellationToken stop
) : IRestartable
{
    public async Task<bool> IsAsWeLeftItAsync(bool isPaused)
    {
        var state = await calls.GetStateAsync(domain, stop);
        bool isInThatState = isPaused ? state.IsPausedByRequest : state.IsRunning && state.Start != VmStart.Restored;
        return isInThatState && DomainProcess.Pid(place, domain.Name) == pid;
    }

    public Task PauseAsync() => calls.SuspendAsync(domain, stop);

    public Task ResumeAsync() => calls.ResumeAsync(domain, stop);

    public Task ResetAsync() => calls.ResetAsync(domain, stop);

    public Task<long[]> ReadWordsAsync(long[] addresses) => calls.ReadWordsAsync(domain, addresses, stop);
}
