using System.Text.Json;
using Hotplugger.Linux;

namespace Hotplugger.Hotkey;

/// <summary>
/// The one process that sees keys. A helper of its unit hands it a usbmon node and a socket to the daemon,
/// as it can open neither itself. It writes one byte for each chord, and logs nothing that it has read.
/// </summary>
internal sealed class HotkeyReader
{
    private readonly BusWatcher _watcher = new();
    private readonly Lock _gate = new();
    private readonly string _listPath;
    private WatchList? _newList;

    private HotkeyReader(string listPath) => _listPath = listPath;

    public static string NodeOf(int bus) => $"/dev/usbmon{bus}";

    /// <summary>Returns only if it cannot go on, with the reason. It ends the process when the list is deleted.</summary>
    public static string Run(string listPath)
    {
        Processes.KeepMemoryPrivate();
        var reader = new HotkeyReader(listPath);
        using var watch = Inotify.Watch(
            Path.GetDirectoryName(listPath) ?? "/",
            FileEvents.MovedHere | FileEvents.Deleted,
            reader.OnChange
        );
        if (watch is null)
        {
            return $"cannot watch {listPath}; raise fs.inotify.max_user_instances";
        }

        reader.ReadList();
        int[] descriptors = Letterbox.Receive(count: 2);
        reader.Follow(UsbMonitor.Open(descriptors[0]), daemon: descriptors[1]);
        return "the daemon has closed the connection";
    }

    private void Follow(UsbMonitor monitor, int daemon)
    {
        // The kernel does not say where it has dropped events, so all that were queued by then are in doubt.
        int inDoubt = 0;
        while (true)
        {
            int count = monitor.Fetch();
            if (monitor.Count() is { Dropped: > 0 } counts)
            {
                inDoubt = counts.Queued;
            }

            if (Interlocked.Exchange(ref _newList, null) is { } list)
            {
                _watcher.Watch(list);
            }

            for (int index = 0; index < count; index++)
            {
                bool isChord = _watcher.Take(monitor[index]);
                if (inDoubt > 0)
                {
                    inDoubt--;
                    _watcher.Gap();
                }
                else if (isChord && !StandardStream.TryWriteByte(daemon, (byte)'\n'))
                {
                    return;
                }
            }
        }
    }

    private void OnChange(FileEvents events, string name)
    {
        if (name == "" || name == Path.GetFileName(_listPath))
        {
            ReadList();
        }
    }

    private void ReadList()
    {
        lock (_gate)
        {
            if (Files.Read(_listPath, out _) is not { } bytes)
            {
                Environment.Exit(0);
                return;
            }

            Volatile.Write(ref _newList, JsonSerializer.Deserialize(bytes, WatchListJson.Default.WatchList));
        }
    }
}
