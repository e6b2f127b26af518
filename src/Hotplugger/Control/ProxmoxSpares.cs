using Hotplugger.Config;
using Hotplugger.Linux;
using Hotplugger.Pipeline;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Vms;
using Hotplugger.Vms.Proxmox;

namespace Hotplugger.Control;

/// <summary>
/// Keeps a spare in each Proxmox VM for each of its sockets, and none in any other. A backup locks a VM for hours, and an
/// older VM gets a spare only at a cold start, so this does not wait for a device. It goes by Proxmox's files alone,
/// and so also finds the spares that a clone, a rollback or a restore has brought.
/// </summary>
internal sealed class ProxmoxSpares(SpareEntries entries, Action<Notice> notify, TimeProvider time)
{
    private static readonly TimeSpan LongestPause = TimeSpan.FromSeconds(30);

    private readonly WakeSignal _wake = new();
    private readonly Dictionary<int, string?> _warned = [];
    private volatile Wishes? _wishes;
    private volatile bool _needsWatch = true;
    private IDisposable? _watch;

    /// <summary>Never waits.</summary>
    public void Follow(Configuration config, Overrides overrides)
    {
        var wishes = new Wishes(config, overrides);
        if (wishes != _wishes)
        {
            _wishes = wishes;
            _wake.Send();
        }
    }

    /// <summary>Returns once a VM that was just detached has lost its spares, or cannot.</summary>
    public async Task AwaitTakeBackAsync(VmConfig vm)
    {
        if (vm.Endpoint.ProxmoxId is { } id)
        {
            await entries.TakeBackAsync(id, CancellationToken.None);
        }
    }

    public async Task RunAsync(CancellationToken stop)
    {
        using var alarm = new Alarm(time, _wake.Send);
        int tries = 0;
        while (await _wake.WaitAsync(stop))
        {
            // On the pool, as each look at Proxmox's file system can wait.
            bool isDone = _wishes is not { } wishes || await Task.Run(() => TendAllAsync(wishes, stop)).WaitAsync(stop);
            tries = isDone ? 0 : tries + 1;
            alarm.Set(isDone ? null : time.Now() + Backoff.After(tries, LongestPause));
        }
    }

    /// <summary>False if something is left that will send no event.</summary>
    private async Task<bool> TendAllAsync(Wishes wishes, CancellationToken stop)
    {
        if (!Directory.Exists(ProxmoxConfig.Folder))
        {
            // On Proxmox, the folder above it is there before it is mounted.
            return !Directory.Exists(Path.GetDirectoryName(ProxmoxConfig.Folder));
        }

        Watch();
        bool isDone = !_needsWatch;
        foreach (var config in ProxmoxConfig.Ids().Select(ProxmoxConfig.Read).OfType<ProxmoxConfig>())
        {
            isDone &= await TendAsync(config, wishes, stop);
        }

        return isDone;
    }

    private async Task<bool> TendAsync(ProxmoxConfig config, Wishes wishes, CancellationToken stop)
    {
        var vm = wishes.Config.Vms.FirstOrDefault(one => one.Endpoint.ProxmoxId == config.Id);
        int wanted = vm is null ? 0 : wishes.SparesOf(vm);

        // 'detach --vm' comes before a live migration, which Proxmox refuses beside a spare.
        bool isDetached = vm is not null && wishes.IsDetached(vm);
        bool lacksSome = config.SpareCount < wanted;
        bool hasTooMany = wanted == 0 && config.OurEntries.Count > 0 && (isDetached || !config.HasStateWithOurs);
        if (config.Lock is not null || config.IsTemplate || !(lacksSome || hasTooMany))
        {
            return true;
        }

        string? problem = lacksSome
            ? await entries.ProvideAsync(config.Id, wanted, stop)
            : await entries.TakeBackAsync(config.Id, stop);
        if (problem is not (null or SpareEntries.HasDevices) && problem != _warned.GetValueOrDefault(config.Id))
        {
            string aim = lacksSome ? "get its spares" : "be rid of our spares";
            notify(
                new(
                    NoticeKind.Warning,
                    $"{vm?.Name ?? $"Proxmox's VM {config.Id}"} cannot {aim} yet: {problem}",
                    vm?.Name
                )
            );
        }

        _warned[config.Id] = problem;
        return problem is null || (lacksSome && NextSpare.For(config, [], out _) is null);
    }

    private void Watch()
    {
        if (_needsWatch)
        {
            _watch?.Dispose();
            _watch = Inotify.Watch(
                ProxmoxConfig.Folder,
                FileEvents.MovedHere | FileEvents.ClosedAfterWriting,
                OnChange
            );
            _needsWatch = _watch is null;
        }
    }

    private void OnChange(FileEvents events, string name)
    {
        // With no name, the folder itself has gone or was mounted over.
        _needsWatch |= name == "";
        if (name == "" || Path.GetExtension(name) == ".conf")
        {
            _wake.Send();
        }
    }

    private sealed record Wishes(Configuration Config, Overrides Overrides)
    {
        public bool IsDetached(VmConfig vm) => Overrides.DetachedVms.Contains(vm.Name);

        public int SparesOf(VmConfig vm) =>
            Math.Max(IsDetached(vm) ? 0 : Config.SlotsOf(vm), Overrides.Ports.Count(manual => manual.Vm == vm.Name));
    }
}
