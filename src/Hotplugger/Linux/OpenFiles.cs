namespace Hotplugger.Linux;

/// <summary>A process that has a device node open.</summary>
/// <param name="Descriptor">Its link in /proc.</param>
internal sealed record Opener(int Pid, string Descriptor)
{
    /// <summary>By its executable, because <c>-name process=</c> changes what the process is called.</summary>
    public bool IsQemu => Files.LinkName($"/proc/{Pid}/exe") is { } name && (name.Contains("qemu") || name.StartsWith("kvm", StringComparison.Ordinal));

    public string Name => (IsQemu ? "QEMU" : Files.ReadText($"/proc/{Pid}/comm")) ?? "a program";

    public override string ToString() => $"{Name} (pid {Pid})";
}

/// <summary>Finds who has a device node open, which the kernel tells only through every process's descriptors.</summary>
internal sealed class OpenFiles(TimeProvider time)
{
    private static readonly TimeSpan MaxAge = TimeSpan.FromSeconds(1);

    private readonly Lock _gate = new();
    private readonly HashSet<string> _answered = [];
    private ILookup<string, Opener>? _scan;
    private long _scanned;

    public Opener? Find(string node, Func<Opener, bool> counts)
    {
        lock (_gate)
        {
            // One that is still there makes a scan needless, so waiting for it to let go is cheap.
            if (Known() is { } known) return known;

            // One scan serves all the devices of a VM that starts. It answers for each only once,
            // since the device may have been handed over after that answer.
            if (_scan is not null && time.GetElapsedTime(_scanned) < MaxAge && _answered.Add(node)) return null;
            _scan = Scan().ToLookup(open => open.Node, open => open.Opener);
            _scanned = time.GetTimestamp();
            _answered.Clear();
            _answered.Add(node);
            return Known();
        }

        Opener? Known() => _scan?[node].FirstOrDefault(opener => NodeOf(opener.Descriptor) == node && counts(opener));
    }

    // A descriptor from a mount namespace that has ended shows its path within /dev.
    private static string? NodeOf(string descriptor) =>
        Files.LinkTarget(descriptor) is var path && path?.StartsWith("/bus/usb/", StringComparison.Ordinal) == true ? "/dev" + path : path;

    private static IEnumerable<(string Node, Opener Opener)> Scan()
    {
        foreach (string process in Files.Names("/proc"))
        {
            if (!int.TryParse(process, out int pid) || pid == Environment.ProcessId) continue;
            foreach (string descriptor in Files.Names($"/proc/{pid}/fd").Select(number => $"/proc/{pid}/fd/{number}"))
            {
                if (NodeOf(descriptor) is { } node
                    && (node.StartsWith("/dev/bus/usb/", StringComparison.Ordinal) || node.StartsWith("/dev/sd", StringComparison.Ordinal) || node.StartsWith("/dev/sr", StringComparison.Ordinal)))
                {
                    yield return (node, new Opener(pid, descriptor));
                }
            }
        }
    }
}
