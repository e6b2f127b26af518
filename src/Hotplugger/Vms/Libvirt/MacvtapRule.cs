using Hotplugger.Linux;

namespace Hotplugger.Vms.Libvirt;

/// <summary>
/// At each detach, libvirt rebuilds the domain's AppArmor profile and forgets a macvtap's node. The kernel
/// remembers what it has once allowed, so only a guest that has yet to use its network is cut off.
/// packaging/fit-libvirt adds the one rule that prevents it, but AppArmor may have been installed since.
/// </summary>
internal static class MacvtapRule
{
    private const string LocalRules = "/etc/apparmor.d/local/abstractions/libvirt-qemu";
    private const string Abstraction = "/etc/apparmor.d/abstractions/libvirt-qemu";

    /// <summary>How to do again what the package did.</summary>
    public static string FitLibvirt =>
        $"run '{Path.GetFullPath($"{AppContext.BaseDirectory}/../libexec/hotplugger/fit-libvirt")} add' as root, and reload libvirt";

    /// <summary>Null if the domain is not at risk.</summary>
    public static string? WarningFor(DomainXml xml) =>
        xml.HasMacvtapUnderAppArmor && !IsInPlace()
            ? $"a USB detach before the guest first uses its macvtap cuts its network, by a fault in libvirt's AppArmor support; {FitLibvirt}"
            : null;

    private static bool IsInPlace()
    {
        var dropIns = Files.Names($"{Abstraction}.d").Select(name => $"{Abstraction}.d/{name}");
        var rules = dropIns.Concat([LocalRules, Abstraction]).SelectMany(Files.ReadRows);
        return rules.Any(words =>
            words is [var path, ..] && path.TrimStart('"').StartsWith("/dev/tap", StringComparison.Ordinal)
        );
    }
}
