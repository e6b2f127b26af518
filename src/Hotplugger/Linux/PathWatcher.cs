using System.Runtime.InteropServices;
using System.Text;
using Tmds.Linux;
using static Tmds.Linux.LibC;

namespace Hotplugger.Linux;

/// <summary>
/// Says when a path may have come into being. One inotify instance serves the whole process,
/// because the kernel allows a user only 128 of them.
/// </summary>
internal static unsafe class PathWatcher
{
    private const uint Attributes = 0x4, MovedHere = 0x80, Created = 0x100, SelfDeleted = 0x400, SelfMoved = 0x800;
    private const int MaxLinks = 8;

    private static readonly Lock Gate = new();
    private static readonly Dictionary<int, List<Watch>> Watches = [];
    private static int _inotify = -1;

    /// <summary>
    /// Calls back when the next missing part of the path appears, or the file is replaced.
    /// The caller looks again and, if need be, watches again. Null if it cannot be watched.
    /// </summary>
    public static IDisposable? Start(string path, Action changed)
    {
        // A dangling link comes to life where it points.
        for (int links = 0; links < MaxLinks && Files.LinkTarget(path) is { } target; links++)
            path = Path.GetFullPath(target, Path.GetDirectoryName(path) ?? "/");

        lock (Gate)
        {
            if (_inotify < 0)
            {
                if ((_inotify = Native.inotify_init1(O_CLOEXEC)) < 0) return null;
                new Thread(Run) { IsBackground = true, Name = "inotify" }.Start();
            }

            for (string part = path; Path.GetDirectoryName(part) is { } folder; part = folder)
            {
                int id = Native.inotify_add_watch(_inotify, folder, Attributes | MovedHere | Created | SelfDeleted | SelfMoved);
                if (id < 0) continue;

                var watch = new Watch(id, Path.GetFileName(part), changed);
                (CollectionsMarshal.GetValueRefOrAddDefault(Watches, id, out _) ??= []).Add(watch);
                if (part == path || (!Directory.Exists(part) && Files.LinkTarget(part) is null)) return watch;

                // The folder below took no watch, was made this instant, or is a link to nowhere.
                watch.Dispose();
                break;
            }
            return null;
        }
    }

    private static void Run()
    {
        const int BufferSize = 4096, HeaderSize = 16;
        byte* buffer = stackalloc byte[BufferSize];
        // A mount, such as /run/user/1000 at login, hides the watched folder with no inotify event.
        using var mounts = Files.Open("/proc/self/mountinfo", O_RDONLY, out _);
        pollfd* sources = stackalloc pollfd[]
        {
            new pollfd { fd = _inotify, events = POLLIN },
            new pollfd { fd = mounts?.Number() ?? -1, events = POLLPRI },
        };
        while (true)
        {
            if (poll(sources, 2, -1) < 0) continue;
            if (sources[1].revents != 0) Notify(id: -1, "");
            int length = sources[0].revents != 0 ? (int)read(_inotify, buffer, BufferSize) : 0;
            for (int at = 0; at < length;)
            {
                int nameSize = *(int*)(buffer + at + 12);
                Notify(*(int*)(buffer + at), Encoding.UTF8.GetString(buffer + at + HeaderSize, nameSize).TrimEnd('\0'));
                at += HeaderSize + nameSize;
            }
        }
    }

    /// <param name="id">-1 for everyone, as inotify itself sends after an overflow.</param>
    /// <param name="name">Empty if the event is about the folder itself.</param>
    private static void Notify(int id, string name)
    {
        Watch[] watches;
        lock (Gate) watches = [.. id < 0 ? Watches.Values.SelectMany(list => list) : Watches.GetValueOrDefault(id, [])];
        foreach (var watch in watches.Where(watch => name is "" || watch.Name == name)) watch.Changed();
    }

    private sealed class Watch(int id, string name, Action changed) : IDisposable
    {
        public string Name => name;

        public Action Changed => changed;

        public void Dispose()
        {
            lock (Gate)
            {
                if (!Watches.TryGetValue(id, out var others) || !others.Remove(this) || others.Count > 0) return;
                Watches.Remove(id);
                _ = Native.inotify_rm_watch(_inotify, id);
            }
        }
    }
}
