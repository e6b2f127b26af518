using System.Text.RegularExpressions;

namespace Hotplugger.Vms.Proxmox;

/// <summary>What depends on Proxmox's build of QEMU.</summary>
internal static partial class ProxmoxBuild
{
    public const string Restart = "stop and start the VM";

    // Both came out in July 2025.
    private static readonly Version FirstOfProxmox8 = new(9, 2, 0, 7);
    private static readonly Version Proxmox9 = new(10, 0, 0, 0);
    private static readonly Version FirstOfProxmox9 = new(10, 0, 2, 4);

    /// <summary>Whether a save asks all of QEMU's blockers, as QEMU's own does. Earlier builds ask only its devices.</summary>
    /// <param name="package">As <c>query-version</c> gives it, such as "pve-qemu-kvm_9.2.0-7".</param>
    public static bool ObeysBlockers(string? package)
    {
        if (package?.Contains("pve-qemu") != true)
        {
            return true;
        }

        var match = Numbers().Match(package);
        return Version.TryParse($"{match.Groups["upstream"]}.{match.Groups["revision"]}", out var version)
            && version >= (version < Proxmox9 ? FirstOfProxmox8 : FirstOfProxmox9);
    }

    [GeneratedRegex(@"_(?<upstream>[0-9]{1,3}\.[0-9]{1,3}\.[0-9]{1,3})-(?<revision>[0-9]{1,3})")]
    private static partial Regex Numbers();
}
