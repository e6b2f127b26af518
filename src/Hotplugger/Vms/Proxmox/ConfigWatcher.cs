using Hotplugger.Linux;

namespace Hotplugger.Vms.Proxmox;

/// <summary>Reads a VM's config without ever hanging on its file system, and says when Proxmox has changed it.</summary>
internal sealed class ConfigWatcher(int id, TimeProvider time, Action changed) : IDisposable
{
    private static readonly TimeSpan Limit = TimeSpan.FromSeconds(2);

    private Task<ProxmoxConfig?>? _reading;
    private IDisposable? _watch;
    private volatile bool _needsWatch = true;

    /// <summary>The last that could be read.</summary>
    public ProxmoxConfig Last { get; private set; } = new(id, "");

    /// <summary>Null if it cannot be read in time. A read that hangs is not started again.</summary>
    public async Task<ProxmoxConfig?> ReadAsync(CancellationToken stop)
    {
        if (_reading is not { IsCompleted: false })
        {
            _reading = Task.Factory.StartNew(
                WatchAndRead,
                stop,
                TaskCreationOptions.LongRunning | TaskCreationOptions.RunContinuationsAsynchronously,
                TaskScheduler.Default
            );
        }

        try
        {
            var config = await _reading.WaitAsync(Limit, time, stop);
            Last = config ?? Last;
            return config;
        }
        catch (TimeoutException)
        {
            return null;
        }
    }

    public void Dispose() => _watch?.Dispose();

    private ProxmoxConfig? WatchAndRead()
    {
        // The first call proves that the file system answers. All other watches would wait for one that hangs.
        if (_needsWatch && File.Exists(ProxmoxConfig.PathOf(id)))
        {
            _watch?.Dispose();
            _watch = Inotify.Watch(
                ProxmoxConfig.Folder,
                FileEvents.MovedHere | FileEvents.ClosedAfterWriting,
                OnChange
            );
            _needsWatch = _watch is null;
        }

        return ProxmoxConfig.Read(id);
    }

    private void OnChange(FileEvents events, string name)
    {
        // With no name, the folder itself has gone or was mounted over.
        if (name == "")
        {
            _needsWatch = true;
        }

        if (name == "" || name == $"{id}.conf")
        {
            changed();
        }
    }
}
