using System.Text.Json;
using Hotplugger.Linux;

namespace Hotplugger.Hotkey;

/// <summary>
/// The one process that sees keys. A helper of its unit hands it a usbmon node and a socket to the daemon,
/// as it can open neither itself. It logs nothing that it has read, and writes two bytes at a time: zeros for a
/// chord, or the device and the endpoint on which the daemon is to read once.
/// </summary>
internal sealed class HotkeyReader
{
    /// <summary>With this much of the ring left, no keyboard's report was dropped for want of room.</summary>
    private const int Room = 2048;

    /// <summary>At the full speed of USB 2, the ring is half full after this.</summary>
    private static readonly TimeSpan ShortestPause = TimeSpan.FromMilliseconds(10);
    private static readonly TimeSpan LongestPause = TimeSpan.FromMilliseconds(30);

    /// <summary>By then its user has given it up.</summary>
    private static readonly TimeSpan OldestChord = TimeSpan.FromSeconds(1);

    private readonly DesertedEndpoints _deserted = new();
    private readonly BusWatcher _watcher = new();
    private readonly Lock _gate = new();
    private readonly string _listPath;
    private WatchList? _newList;
    private volatile UsbMonitor? _monitor;

    private HotkeyReader(string listPath) => _listPath = listPath;

    private static TimeSpan Now => TimeProvider.System.GetElapsedTime(0);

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
        var monitor = UsbMonitor.Open(descriptors[0]);
        reader._monitor = monitor;
        monitor.Interrupt();
        reader.Follow(monitor, daemon: descriptors[1]);
        return "the daemon has closed the connection";
    }

    private void Follow(UsbMonitor monitor, int daemon)
    {
        var pause = ShortestPause;
        while (true)
        {
            int count = monitor.Fetch(TimeToWait());
            if (Interlocked.Exchange(ref _newList, null) is { } list)
            {
                _watcher.Watch(list);
            }

            var batch = Enumerable.Range(0, count);
            int size = batch.Sum(index => monitor[index].Size);
            bool isBusy = batch.Any(index => monitor[index] is { IsInterrupt: false, IsControl: false });

            // The kernel does not say which events it has dropped.
            bool isInDoubt = size > UsbMonitor.LargestRing - Room && monitor.HasDropped();
            bool hasChord = false;
            foreach (int index in batch)
            {
                hasChord |= Take(monitor[index], isInDoubt);
            }

            monitor.GiveBack(count);
            if ((hasChord && !StandardStream.TryWrite(daemon, 0, 0)) || !TryAskForReads(daemon))
            {
                return;
            }

            // To wake for each transfer of a disk or a camera would cost far more than to pass over them in batches.
            if (isBusy)
            {
                var toHalfFull = pause * UsbMonitor.LargestRing / 2 / size;
                pause = TimeSpan.FromTicks(Math.Clamp(toHalfFull.Ticks, ShortestPause.Ticks, LongestPause.Ticks));
                Thread.Sleep(pause);
            }
        }
    }

    /// <summary>Returns whether it completes a chord.</summary>
    private bool Take(UsbTransfer transfer, bool isInDoubt)
    {
        if (transfer is { IsInterrupt: false, IsControl: false })
        {
            return false;
        }

        // A read of the daemon's that has timed out says nothing of the keys that are down.
        bool isOurs = _deserted.Take(transfer, Now);
        bool isChord = (!isOurs || transfer.HasSucceeded) && _watcher.Take(transfer);
        if (isInDoubt)
        {
            _watcher.Gap();
            _deserted.Gap(Now);
        }

        return isChord && !isInDoubt && DateTimeOffset.UtcNow - transfer.Time < OldestChord;
    }

    private TimeSpan? TimeToWait()
    {
        var wait = _watcher.GuestsEndpoints.Min(_deserted.DueAt) - Now;
        return wait < TimeSpan.Zero ? TimeSpan.Zero : wait;
    }

    private bool TryAskForReads(int daemon)
    {
        var due = _watcher.GuestsEndpoints.FindAll(endpoint => _deserted.DueAt(endpoint) <= Now);
        due.ForEach(endpoint => _deserted.Asked(endpoint, Now));
        return due.TrueForAll(endpoint => StandardStream.TryWrite(daemon, (byte)endpoint.Device, endpoint.Endpoint));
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
            _monitor?.Interrupt();
        }
    }
}
