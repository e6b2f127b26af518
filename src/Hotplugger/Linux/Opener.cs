using Microsoft.Win32.SafeHandles;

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

    public bool IsQemu => Processes.IsQemu(Pid);

    public bool IsVm => IsOfVm(Pid);

    public string Name => IsQemu ? "QEMU" : Files.ReadText($"/proc/{Pid}/comm") ?? "a program";

    public static bool IsOfVm(int pid)
    {
        // The kernel's own threads have none.
        if (Files.LinkName($"/proc/{pid}/exe") is not { } executable)
        {
            return false;
        }

        // virt-manager is a Python script, so its executable does not tell.
        bool isManager =
            executable.StartsWith("python", StringComparison.Ordinal)
            && Files.ReadText($"/proc/{pid}/comm")?.Contains("virt-manager") == true;
        return isManager || Processes.IsQemu(executable) || OtherVms.Any(executable.Contains);
    }

    public bool Has(string node) => OpenFiles.NodeOf(Link) == node;

    /// <summary>A copy of this descriptor. Null if that is forbidden, or its number stands for another file by now.</summary>
    public SafeFileHandle? Borrow(string node)
    {
        var copy = Processes.BorrowDescriptor(Pid, Number);
        if (copy is not null && OpenFiles.NodeOf(Files.PathOf(copy)) != node)
        {
            copy.Dispose();
            return null;
        }

        return copy;
    }

    public override string ToString() => $"{Name} (pid {Pid})";
}
