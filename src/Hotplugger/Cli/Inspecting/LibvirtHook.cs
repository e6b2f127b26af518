using Hotplugger.Control;
using Hotplugger.Linux;
using Hotplugger.Vms.Libvirt;

namespace Hotplugger.Cli.Inspecting;

/// <summary>The doctor's look at our hook in libvirt. Under SELinux it must be a link, and elsewhere a file.</summary>
internal static class LibvirtHook
{
    private const string Path = "/etc/libvirt/hooks/qemu.d/hotplugger";
    private const string Cost =
        "a domain that is restored from a file of 'virsh save', or migrated here, may take devices past the guards or fail to start";

    /// <param name="isNeeded">The config has a libvirt domain.</param>
    public static Finding? Check(bool isNeeded)
    {
        bool isLive = Files.Status(Path)?.Mode.HasFlag(UnixFileMode.UserExecute) == true;
        if (!isLive)
        {
            return isNeeded
                ? new(Level.Warning, "libvirt", $"our hook is off, so {Cost}; {MacvtapRule.FitLibvirt}")
                : null;
        }

        bool isLink = Files.LinkTarget(Path) is not null;
        string policy = isLink ? "/sys/kernel/security/apparmor" : "/sys/fs/selinux/enforce";
        return Files.Status(policy) is null
            ? null
            : new(
                Level.Fault,
                "libvirt",
                $"the host's security policy has changed and may refuse our hook, and then no domain starts; {MacvtapRule.FitLibvirt}"
            );
    }
}
