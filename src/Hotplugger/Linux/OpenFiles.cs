namespace Hotplugger.Linux;

/// <summary>Finds who has a device node open, which the kernel tells only through every process's descriptors.</summary>
/// <param name="onlyVms">Only VMs are searched, which is quick on any host.</param>
internal sealed class OpenFiles(TimeProvider time, bool onlyVms = false)
{
    private static readonly TimeSpan MaxAge = TimeSpan.FromSeconds(1);
    private const string UsbNodes = "/dev/bus/usb/";

    /// <summary>Most descriptors in /dev are for these, which no USB device provides.</summary>
    private static readonly string[] CommonNodes = ["/dev/null", "/dev/pts/", "/dev/shm/", "/dev/dri/"];

    private readonly Lock _gate = new();
    private readonly HashSet<string> _answered = [];
    private ILookup<string, Opener>? _scan;
    private long _scanned;
    private volatile bool _isScanning;

    /// <summary>The same, for when only a VM counts.</summary>
    public OpenFiles OfVms => field ??= new OpenFiles(time, onlyVms: true);

    /// <summary>Zero during a search. On a host with many descriptors, one takes seconds.</summary>
    public TimeSpan SinceSearch => _isScanning ? TimeSpan.Zero : time.GetElapsedTime(Volatile.Read(ref _scanned));

    /// <summary>One process's descriptors for the node.</summary>
    public static List<Opener> In(int pid, string node) => [.. DescriptorsOf(pid).Where(opener => opener.Has(node))];

    public static bool StillHas(Opener opener, string node) =>
        IdentityOf(node, node) is { } identity && IdentityOf(opener) == identity;

    public static bool HasAnyUsbNode(int pid) =>
        DescriptorsOf(pid)
            .Any(opener => NodeOf(opener.Link)?.StartsWith("/dev/bus/usb/", StringComparison.Ordinal) == true);

    /// <summary>The path that a link in /proc leads to.</summary>
    public static string? NodeOf(string link)
    {
        // A descriptor from a mount namespace that has ended shows its path within /dev.
        string? path = Files.LinkTarget(link);
        return path?.StartsWith("/bus/usb/", StringComparison.Ordinal) == true ? "/dev" + path : path;
    }

    /// <summary>Everyone who has it open right now.</summary>
    public List<Opener> All(string node)
    {
        lock (_gate)
        {
            Rescan();
            _answered.Add(node);
            return [.. OpenersOf(node)];
        }
    }

    public Opener? Find(string node, Func<Opener, bool> counts) =>
        FindAny([node], (_, opener) => counts(opener))?.Opener;

    /// <summary>Like <see cref="FindAny"/>, but only among those who were found before. That costs next to nothing.</summary>
    public (string Node, Opener Opener)? FindKnown(IReadOnlyList<string> nodes, Func<string, Opener, bool> counts)
    {
        lock (_gate)
        {
            return FindInLastScan(nodes, counts);
        }
    }

    /// <summary>One who counts and has one of the nodes open.</summary>
    public (string Node, Opener Opener)? FindAny(IReadOnlyList<string> nodes, Func<string, Opener, bool> counts)
    {
        lock (_gate)
        {
            // One that is still there makes a scan needless, so waiting for it to let go is cheap.
            if (FindInLastScan(nodes, counts) is { } known)
            {
                return known;
            }

            // One scan serves all the devices of a VM that starts. It answers for each only once,
            // since the device may have been handed over after that answer.
            bool isRecent = _scan is not null && time.GetElapsedTime(_scanned) < MaxAge;
            bool needsScan = nodes.Count > 0 && (!isRecent || _answered.Overlaps(nodes));
            if (needsScan)
            {
                Rescan();
            }
            _answered.UnionWith(nodes);
            return needsScan ? FindInLastScan(nodes, counts) : null;
        }
    }

    /// <summary>
    /// What all names of one device have in common, as a container may call a serial port anything. USB nodes go by
    /// their paths, as their numbers are given again while an unplugged device's is still open.
    /// </summary>
    /// <param name="file">Leads to the node that has this path.</param>
    private static string? IdentityOf(string? path, string file)
    {
        if (path is null || !path.StartsWith("/dev/", StringComparison.Ordinal))
        {
            return null;
        }
        if (path.StartsWith(UsbNodes, StringComparison.Ordinal))
        {
            return path;
        }
        bool isCommon = CommonNodes.Any(start => path.StartsWith(start, StringComparison.Ordinal));
        var status = isCommon ? null : Files.Status(file);
        return status is { Kind: FileKind.CharacterDevice or FileKind.BlockDevice } node
            ? $"{node.Kind} {node.Node}"
            : null;
    }

    private static string? IdentityOf(Opener opener) => IdentityOf(NodeOf(opener.Link), opener.Link);

    private static IEnumerable<Opener> DescriptorsOf(int pid) =>
        Files.Names($"/proc/{pid}/fd").Select(number => new Opener(pid, int.Parse(number)));

    private IEnumerable<(string Identity, Opener Opener)> Scan()
    {
        foreach (string process in Files.Names("/proc"))
        {
            bool isOther = int.TryParse(process, out int pid) && pid != Environment.ProcessId;
            if (!isOther || (onlyVms && !Opener.IsOfVm(pid)))
            {
                continue;
            }

            foreach (var opener in DescriptorsOf(pid))
            {
                if (IdentityOf(opener) is { } identity)
                {
                    yield return (identity, opener);
                }
            }
        }
    }

    private (string Node, Opener Opener)? FindInLastScan(IReadOnlyList<string> nodes, Func<string, Opener, bool> counts)
    {
        foreach (string node in nodes)
        {
            if (OpenersOf(node).FirstOrDefault(opener => counts(node, opener)) is { } found)
            {
                return (node, found);
            }
        }
        return null;
    }

    /// <summary>Those of the last scan who still have it open.</summary>
    private IEnumerable<Opener> OpenersOf(string node)
    {
        string? identity = IdentityOf(node, node);
        return identity is null || _scan is null ? [] : _scan[identity].Where(opener => IdentityOf(opener) == identity);
    }

    private void Rescan()
    {
        _isScanning = true;
        _scan = Scan().ToLookup(open => open.Identity, open => open.Opener);
        Volatile.Write(ref _scanned, time.GetTimestamp());
        _isScanning = false;
        _answered.Clear();
    }
}
