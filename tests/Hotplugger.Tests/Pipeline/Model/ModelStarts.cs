using Hotplugger.Pipeline;
using Hotplugger.Pipeline.Booting;

namespace Hotplugger.Tests.Pipeline.Model;

/// <summary>The modelled VMs' processes. Its notes outlive any daemon, as the files in /run do.</summary>
internal sealed class ModelStarts(ModelHost host) : IStarts
{
    private readonly HashSet<int> _paused = [];

    public TimeSpan Now => host.Time.Now();

    public TimeSpan? StartOf(int pid) => host.Vms.Find(vm => vm.IsRunning && vm.ProcessId == pid)?.StartedAt;

    public TimeSpan? IdleAgeOf(int pid) => Now - StartOf(pid);

    public bool Add(int pid)
    {
        _paused.Add(pid);
        return true;
    }

    public bool Has(int pid) => _paused.Contains(pid) && StartOf(pid) is not null;

    public void Remove(int pid) => _paused.Remove(pid);
}
