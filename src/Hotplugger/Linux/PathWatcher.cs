namespace Hotplugger.Linux;

/// <summary>Says when a path may have come into being.</summary>
internal static class PathWatcher
{
    private const FileEvents Changes =
        FileEvents.AttributesChanged
        | FileEvents.MovedHere
        | FileEvents.Created
        | FileEvents.SelfDeleted
        | FileEvents.SelfMoved;

    private const int MaxLinks = 8;

    /// <summary>
    /// Calls back when the next missing part of the path appears, or the file is replaced.
    /// The caller looks again and, if need be, watches again. Null if it cannot be watched.
    /// </summary>
    public static IDisposable? Start(string path, Action changed)
    {
        // A dangling link comes to life where it points.
        for (int links = 0; links < MaxLinks && Files.LinkTarget(path) is { } target; links++)
        {
            path = Path.GetFullPath(target, Path.GetDirectoryName(path) ?? "/");
        }

        for (string part = path; Path.GetDirectoryName(part) is { } folder; part = folder)
        {
            if (WatchFor(folder, Path.GetFileName(part), changed) is not { } watch)
            {
                continue;
            }

            bool isMissing = !Directory.Exists(part) && Files.LinkTarget(part) is null;
            if (part == path || isMissing)
            {
                return watch;
            }

            // The folder below took no watch, was made this instant, or is a link to nowhere.
            watch.Dispose();
            return null;
        }

        return null;
    }

    private static IDisposable? WatchFor(string folder, string awaited, Action changed) =>
        Inotify.Watch(folder, Changes, (_, name) =>
        {
            if (name == "" || name == awaited)
            {
                changed();
            }
        });
}
