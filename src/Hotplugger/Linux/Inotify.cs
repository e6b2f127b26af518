using System.Text;
using Tmds.Linux;
using static Tmds.Linux.LibC;

namespace Hotplugger.Linux;

/// <summary>inotify's own bits.</summary>
[Flags]
internal enum FileEvents : uint
{
    /// <summary>Events were lost, or a mount may have hidden what was watched.</summary>
    Unknown = 0,
    AttributesChanged = 0x4,
    ClosedAfterWriting = 0x8,
    Opened = 0x20,
    MovedHere = 0x80,
    Created = 0x100,
    Deleted = 0x200,
    SelfDeleted = 0x400,
    SelfMoved = 0x800,
}

/// <param name="name">Of the file in a watched folder. Empty if the event is about what is watched itself.</param>
internal delegate void FileListener(FileEvents events, string name);

/// <summary>One inotify instance serves the whole process, because the kernel allows a user only 128 of them.</summary>
internal static unsafe class Inotify
{
    private const uint AddToOtherWatches = 0x20000000;
    private const int Everyone = -1;

    private static readonly Lock Gate = new();
    private static readonly Dictionary<int, List<Subscription>> Subscriptions = [];
    private static int _descriptor = -1;

    /// <summary>Follows links. The listener is called on a thread of inotify's own. Null if the path takes no watch.</summary>
    public static IDisposable? Watch(string path, FileEvents events, FileListener listener)
    {
        lock (Gate)
        {
            if (!Start())
            {
                return null;
            }

            int id = Native.inotify_add_watch(_descriptor, path, (uint)events | AddToOtherWatches);
            if (id < 0)
            {
                return null;
            }

            var subscription = new Subscription(id, listener);
            Subscriptions.TryAdd(id, []);
            Subscriptions[id].Add(subscription);
            return subscription;
        }
    }

    private static bool Start()
    {
        if (_descriptor >= 0)
        {
            return true;
        }

        _descriptor = Native.inotify_init1(O_CLOEXEC);
        if (_descriptor < 0)
        {
            return false;
        }

        new Thread(Listen) { IsBackground = true, Name = "inotify" }.Start();
        return true;
    }

    private static void Listen()
    {
        // A mount, such as /run/user/1000 at login, hides the watched folder with no inotify event.
        using var mounts = Files.Open("/proc/self/mountinfo", O_RDONLY, out _);
        pollfd* sources = stackalloc pollfd[2];
        sources[0] = new pollfd { fd = _descriptor, events = POLLIN };
        sources[1] = new pollfd { fd = mounts?.Number() ?? -1, events = POLLPRI };
        while (true)
        {
            if (poll(sources, 2, -1) < 0)
            {
                continue;
            }

            if (sources[1].revents != 0)
            {
                Notify(Everyone, FileEvents.Unknown, "");
            }

            if (sources[0].revents != 0)
            {
                ReadEvents();
            }
        }
    }

    private static void ReadEvents()
    {
        const int BufferSize = 4096;
        byte* buffer = stackalloc byte[BufferSize];
        int length = (int)read(_descriptor, buffer, BufferSize);
        int at = 0;
        while (at < length)
        {
            var header = *(EventHeader*)(buffer + at);
            at += sizeof(EventHeader);
            string name = Encoding.UTF8.GetString(buffer + at, header.NameSize).TrimEnd('\0');
            at += header.NameSize;

            // After an overflow, the kernel itself sends an event for everyone.
            Notify(header.Id, header.Id == Everyone ? FileEvents.Unknown : header.Events, name);
        }
    }

    private static void Notify(int id, FileEvents events, string name)
    {
        List<Subscription> subscriptions;
        lock (Gate)
        {
            subscriptions =
                id == Everyone
                    ? [.. Subscriptions.Values.SelectMany(list => list)]
                    : [.. Subscriptions.GetValueOrDefault(id, [])];
        }

        foreach (var subscription in subscriptions)
        {
            subscription.Listener(events, name);
        }
    }

    private readonly record struct EventHeader(int Id, FileEvents Events, uint Cookie, int NameSize);

    private sealed class Subscription(int id, FileListener listener) : IDisposable
    {
        public FileListener Listener => listener;

        public void Dispose()
        {
            lock (Gate)
            {
                if (Subscriptions.TryGetValue(id, out var all) && all.Remove(this) && all.Count == 0)
                {
                    Subscriptions.Remove(id);
                    _ = Native.inotify_rm_watch(_descriptor, id);
                }
            }
        }
    }
}
