using Hotplugger.Linux;

namespace Hotplugger.Vms.Qmp;

/// <summary>What a QEMU's arguments say of how it was started.</summary>
internal sealed class QemuCommandLine(IEnumerable<string> arguments)
{
    /// <summary>The last is Proxmox's own.</summary>
    private static readonly string[] LoadingOptions = ["-incoming", "-loadvm", "-loadstate"];

    // QEMU takes each option with one dash or two.
    private readonly List<string> _words =
    [
        .. arguments.Select(word => word.StartsWith("--", StringComparison.Ordinal) ? word[1..] : word),
    ];

    public bool LoadsState => _words.Exists(LoadingOptions.Contains);

    public bool StartsPaused => _words.Contains("-S") || _words.Contains("-preconfig");

    private bool EndsAtReset =>
        _words.Contains("-no-reboot") || _words.Exists(word => word.Contains("reboot=shutdown"));

    /// <summary>What a reset would do to it, if it has started cold.</summary>
    public VmStart KindOfColdStart
    {
        get
        {
            if (EndsAtReset)
            {
                return VmStart.ColdButEndsAtReset;
            }

            if (HasSetting("-machine", "confidential-guest-support=") || HasSetting("-machine", "memory-encryption="))
            {
                return VmStart.ColdButConfidential;
            }

            return HasSetting("-boot", "once=") || HasSetting("-machine", "boot.once=")
                ? VmStart.ColdButBootsOnce
                : VmStart.Cold;
        }
    }

    /// <summary>Null if the process is no QEMU, as when a proxy listens on the socket.</summary>
    public static QemuCommandLine? Of(int? pid)
    {
        if (pid is not { } known || !Processes.IsQemu(known))
        {
            return null;
        }

        return Files.ReadText($"/proc/{pid}/cmdline") is { } text ? new QemuCommandLine(text.Split('\0')) : null;
    }

    public VmStart ToStart(bool hasNeverRun)
    {
        if (LoadsState)
        {
            return VmStart.Restored;
        }

        if (hasNeverRun)
        {
            return VmStart.Paused;
        }

        // Whoever resumed it may have loaded a snapshot first.
        if (StartsPaused)
        {
            return VmStart.Unknown;
        }

        return KindOfColdStart;
    }

    /// <summary>Whether one of the comma-separated settings that follow the option starts like this.</summary>
    private bool HasSetting(string option, string start)
    {
        bool IsOption(string word) => word == option || (word, option) is ("-M", "-machine");

        var values = _words.Skip(1).Where((_, index) => IsOption(_words[index]));
        return values
            .SelectMany(value => value.Split(','))
            .Any(setting => setting.StartsWith(start, StringComparison.Ordinal));
    }
}
