namespace Hotplugger.Vms.Libvirt;

/// <summary>Where one libvirt is found.</summary>
/// <param name="Folder">Has its sockets.</param>
/// <param name="DomainsFolder">Has the pid file and the state of each running domain.</param>
internal sealed record LibvirtPlace(string Uri, string Folder, string DomainsFolder)
{
    public static LibvirtPlace System { get; } = new("qemu:///system", "/run/libvirt", "/run/libvirt/qemu");

    /// <summary>Where both exist, the second is only a proxy for the first.</summary>
    public IEnumerable<string> Sockets => [$"{Folder}/virtqemud-sock", $"{Folder}/libvirt-sock"];
}
