using Hotplugger.Control;
using Hotplugger.Linux;

namespace Hotplugger.Cli.Inspecting;

/// <summary>The doctor's look at our hook in libvirt, which the packages make executable only where SELinux is off.</summary>
internal static class LibvirtHook
{
    private const string Path = "/etc/libvirt/hooks/qemu.d/hotplugger";
    private const string Cost =
        "a domain that is restored from a file of 'virsh save', or migrated here, may take devices past the guards or fail to start";

    /// <param name="isNeeded">The config has a libvirt domain.</param>
    public static Finding? Check(bool isNeeded)
    {
        bool isLive = Files.Status(Path)?.Mode.HasFlag(UnixFileMode.UserExecute) == true;
        bool hasSelinux = File.Exists("/sys/fs/selinux/enforce");
        if (isLive && hasSelinux)
        {
            return new(
                Level.Fault,
                "libvirt",
                $"SELinux may refuse our hook, and then no domain starts; run: chmod -x {Path}"
            );
        }

        if (isLive || !isNeeded)
        {
            return null;
        }

        if (hasSelinux)
        {
            return new(
                Level.Warning,
                "libvirt",
                $"our hook is off, as SELinux may refuse it, so {Cost}; run 'hotplugger detach --vm VM' before either. Snapshots and managed saves need no hook"
            );
        }

        return File.Exists(Path)
            ? new(Level.Warning, "libvirt", $"our hook is off, so {Cost}; run 'chmod +x {Path}', and reload libvirt")
            : new(Level.Warning, "libvirt", $"{Path} is missing, so {Cost}; reinstall Hotplugger");
    }
}
