namespace Hotplugger.Vms.Libvirt;

/// <summary>Where one libvirt is found.</summary>
/// <param name="Folder">Has its sockets.</param>
/// <param name="DomainsFolder">Has the pid file and the state of each running domain.</param>
internal sealed record LibvirtPlace(string Uri, string Folder, string DomainsFolder)
{
    public static LibvirtPlace System { get; } = new("qemu:///system", "/run/libvirt", "/run/libvirt/qemu");

    /// <summary>The account that runs it, if it is a session. That account controls all in its folders, and is not trusted.</summary>
    public uint? SessionUser { get; init; }

    /// <summary>Where both exist, the second is only a proxy for the first.</summary>
    public IEnumerable<string> Sockets => [$"{Folder}/virtqemud-sock", $"{Folder}/libvirt-sock"];

    public static LibvirtPlace OfSession(uint user)
    {
        string folder = $"/run/user/{user}/libvirt";
        return new LibvirtPlace("qemu:///session", folder, $"{folder}/qemu/run") { SessionUser = user };
    }
}
