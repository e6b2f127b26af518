using System.Text.RegularExpressions;

namespace Hotplugger.Vms.Proxmox;

/// <summary>What a snapshot with RAM costs while <see cref="SaveBlocker"/> is set. That depends on Proxmox's build of QEMU.</summary>
internal static partial class ProxmoxBuild
{
    public const string Restart = "stop and start the VM";

    private const string IfRefused = $"is refused, and after that so is every snapshot, until you {Restart}";
    private const string IfSaved = "is saved, but cannot be loaded";

    // Both came out in July 2025.
    private static readonly Version FirstOfProxmox8ThatRefuses = new(9, 2, 0, 7);
    private static readonly Version FirstOfProxmox9 = new(10, 0, 0, 0);
    private static readonly Version FirstOfProxmox9ThatRefuses = new(10, 0, 2, 4);

    /// <param name="package">As <c>query-version</c> gives it, such as "pve-qemu-kvm_9.2.0-7". Null if it does not run.</param>
    public static string CostOfSave(string? package)
    {
        const string Start = "a snapshot with RAM or a hibernation";
        var match = Numbers().Match(package ?? "");
        if (!Version.TryParse($"{match.Groups["upstream"]}.{match.Groups["revision"]}", out var version))
        {
            return $"{Start} {IfRefused}; on a build from before July 2025 it {IfSaved}";
        }

        bool refuses = version >= (version < FirstOfProxmox9 ? FirstOfProxmox8ThatRefuses : FirstOfProxmox9ThatRefuses);
        return $"on {match.Value}, {Start} {(refuses ? IfRefused : IfSaved)}";
    }

    [GeneratedRegex(@"pve-qemu-kvm_(?<upstream>[0-9]{1,3}\.[0-9]{1,3}\.[0-9]{1,3})-(?<revision>[0-9]{1,3})")]
    private static partial Regex Numbers();
}
