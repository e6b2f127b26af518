namespace Hotplugger.Linux;

/// <summary>A process that has a device node open.</summary>
/// <param name="Number">Of its descriptor.</param>
internal sealed record Opener(int Pid, int Number)
{
    /// <summary>Other hypervisors, and the viewers that forward a device to a VM.</summary>
    private static readonly string[] OtherVms =
    [
        "VirtualBox",
        "VBox",
        "vmware",
        "crosvm",
        "usbredir",
        "spicy",
        "virt-viewer",
        "remote-viewer",
        "gnome-boxes",
    ];

    public string Link => $"/proc/{Pid}/fd/{Number}";

    /// <summary>Anyone may open a USB node for reading, but that lets nobody use the device.</summary>
    public bool MayWrite => Files.OwnStatus(Link)?.Mode.HasFlag(UnixFileMode.UserWrite) == true;

    /// <summary>By its executable, because <c>-name process=</c> changes what the process is called.</summary>
    public bool IsQemu => Executable.Contains("qemu") || Executable.StartsWith("kvm", StringComparison.Ordinal);

    // virt-manager is a Python script, so its executable does not tell.
    public bool IsVm => IsQemu || OtherVms.Any(Executable.Contains) || Name == "virt-manager";

    public string Name => IsQemu ? "QEMU" : Files.ReadText($"/proc/{Pid}/comm") ?? "a program";

    private string Executable => Files.LinkName($"/proc/{Pid}/exe") ?? "";

    public override string ToString() => $"{Name} (pid {Pid})";
}

/// <summary>Finds who has a device node open, which the kernel tells only through every process's descriptors.</summary>
internal sealed class OpenFiles(TimeProvider time)
{
    private static readonly TimeSpan MaxAge = TimeSpan.FromSeconds(1);
    private static readonly string[] NodePrefixes = ["/dev/bus/usb/", "/dev/sd", "/dev/sr"];

    private readonly Lock _gate = new();
    private readonly HashSet<string> _answered = [];
    private ILookup<string, Opener>? _scan;
    private long _scanned;

    /// <summary>One process's descriptors for the node.</summary>
    public static List<Opener> In(int pid, string node) =>
        [.. DescriptorsOf(pid).Where(opener => NodeOf(opener.Link) == node)];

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
            return [.. Rescan(node)];
        }
    }

    public Opener? Find(string node, Func<Opener, bool> counts)
    {
        lock (_gate)
        {
            // One that is still there makes a scan needless, so waiting for it to let go is cheap.
            var known = _scan?[node].FirstOrDefault(opener => NodeOf(opener.Link) == node && counts(opener));
            if (known is not null)
            {
                return known;
            }

            // One scan serves all the devices of a VM that starts. It answers for each only once,
            // since the device may have been handed over after that answer.
            bool isRecent = _scan is not null && time.GetElapsedTime(_scanned) < MaxAge;
            if (isRecent && _answered.Add(node))
            {
                return null;
            }

            return Rescan(node).FirstOrDefault(counts);
        }
    }

    private static IEnumerable<Opener> DescriptorsOf(int pid) =>
        Files.Names($"/proc/{pid}/fd").Select(number => new Opener(pid, int.Parse(number)));

    private static IEnumerable<(string Node, Opener Opener)> Scan()
    {
        foreach (string process in Files.Names("/proc"))
        {
            if (!int.TryParse(process, out int pid) || pid == Environment.ProcessId)
            {
                continue;
            }

            foreach (var opener in DescriptorsOf(pid))
            {
                string node = NodeOf(opener.Link) ?? "";
                if (NodePrefixes.Any(prefix => node.StartsWith(prefix, StringComparison.Ordinal)))
                {
                    yield return (node, opener);
                }
            }
        }
    }

    private IEnumerable<Opener> Rescan(string node)
    {
        _scan = Scan().ToLookup(open => open.Node, open => open.Opener);
        _scanned = time.GetTimestamp();
        _answered.Clear();
        _answered.Add(node);
        return _scan[node];
    }
}
