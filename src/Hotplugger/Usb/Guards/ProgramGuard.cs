using Hotplugger.Linux;

namespace Hotplugger.Usb.Guards;

/// <summary>Finds a program or a VM that works with a device through a node of its host drivers.</summary>
internal sealed class ProgramGuard
{
    /// <summary>
    /// To have one of these open says nothing. Each compositor and key remapper opens all input nodes and graphics
    /// cards, and the sound server all sound cards and cameras.
    /// </summary>
    private static readonly string[] KindsOpenedByDesktops =
    [
        "input",
        "drm",
        "graphics",
        "sound",
        "video4linux",
        "media",
    ];

    /// <summary>These open each device that they find, to see what it is, or to hold it for a session.</summary>
    private static readonly string[] Probes =
    [
        "systemd",
        "systemd-logind",
        "systemd-udevd",
        "(udev-worker)",
        "udevd",
        "ModemManager",
        "fwupd",
        "upowerd",
        "steam",
        "steamwebhelper",
        "winedevice.exe",
    ];

    private readonly OpenFiles _openFiles;
    private readonly List<string> _all;
    private readonly List<string> _volumes;

    /// <summary>Those of which any program's use counts. A VM's use of any node does.</summary>
    private readonly List<string> _guarded = [];

    /// <param name="volumes">The nodes of its disks, and of what is built on them.</param>
    /// <param name="others">All its other nodes.</param>
    public ProgramGuard(
        OpenFiles openFiles,
        UsbDevice device,
        List<string> volumes,
        List<ProvidedNode> others,
        HostsRights rights
    )
    {
        _volumes = volumes;
        _all = [.. others.Select(node => node.Path), .. volumes];
        if (rights.ProgramsCount)
        {
            bool isHidExempt = IsHidExempt(device, others);
            var working = others.Where(node =>
                !KindsOpenedByDesktops.Contains(node.Kind) && !(isHidExempt && IsHid(node))
            );
            _guarded.AddRange(working.Select(node => node.Path));
        }

        if (rights.KeepsWhatIsBusy)
        {
            _guarded.AddRange(volumes);
        }

        _openFiles = _guarded.Count == 0 ? openFiles.OfVms : openFiles;
    }

    /// <summary>Asks only whether one who was found before still has it open.</summary>
    public HostUse? FindKnown() => Describe(_openFiles.FindKnown(_all, Counts));

    public HostUse? Search() => Describe(_openFiles.FindAny(_all, Counts));

    /// <param name="name">As the kernel has it.</param>
    public static bool IsProbe(string name) => Probes.Any(probe => name == probe || name == WrappedByNixOS(probe));

    private static string WrappedByNixOS(string program)
    {
        const int LettersThatTheKernelKeeps = 15;
        string name = $".{program}-wrapped";
        return name[..Math.Min(name.Length, LettersThatTheKernelKeeps)];
    }

    private static bool IsHid(ProvidedNode node) => node.Kind == "hidraw" || node.Path.Contains("/hiddev");

    /// <summary>Tools for lights, receivers and games keep a keyboard, a pad or a headset's buttons open all day.</summary>
    private static bool IsHidExempt(UsbDevice device, List<ProvidedNode> nodes)
    {
        const byte AudioClass = 1;
        var raw = nodes.Where(node => node.Kind == "hidraw");
        var descriptors = raw.Select(node => Files.Read($"{node.Folder}/device/report_descriptor", out _) ?? []);
        return device.Classes.Contains(AudioClass) || InputDevices.IsOne(descriptors);
    }

    private bool Counts(string node, Opener opener)
    {
        if (opener.IsVm)
        {
            return true;
        }

        if (!_guarded.Contains(node))
        {
            return false;
        }

        // Only udev looks into each disk.
        bool isOnlyLooking = _volumes.Contains(node) ? opener.Name.Contains("udev") : IsProbe(opener.Name);
        return !isOnlyLooking;
    }

    private HostUse? Describe((string Node, Opener Opener)? found)
    {
        if (found is not var (node, opener))
        {
            return null;
        }

        var use = new HostUse(UseKind.Program, $"{opener} has {node} open")
        {
            GoesOn = () => OpenFiles.StillHas(opener, node),
        };
        if (opener.IsVm)
        {
            return use with { Kind = UseKind.Vm };
        }

        return _volumes.Contains(node)
            ? use with
            {
                Kind = UseKind.Disk,
                Description = $"{opener} has {Path.GetFileName(node)} open",
            }
            : use;
    }
}
