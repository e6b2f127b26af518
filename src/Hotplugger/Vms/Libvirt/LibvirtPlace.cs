using Hotplugger.Linux;

namespace Hotplugger.Vms.Libvirt;

/// <summary>Where one libvirt is found.</summary>
/// <param name="Folder">Has its sockets.</param>
/// <param name="DomainsFolder">Has the pid file and the state of each running domain.</param>
/// <param name="StatesFolder">Has the snapshots' metadata and the managed saves.</param>
internal sealed record LibvirtPlace(string Uri, string Folder, string DomainsFolder, string StatesFolder)
{
    public static LibvirtPlace System { get; } =
        new("qemu:///system", "/run/libvirt", "/run/libvirt/qemu", "/var/lib/libvirt/qemu");

    /// <summary>The account that runs it, if it is a session. That account controls all in its folders, and is not trusted.</summary>
    public uint? SessionUser { get; init; }

    /// <summary>From <c>libvirt_socket</c>. Such a libvirt keeps all else in the usual folders.</summary>
    public string? OwnSocket { get; init; }

    /// <summary>Where both usual ones exist, the second is only a proxy for the first.</summary>
    public IEnumerable<string> Sockets =>
        OwnSocket is null ? [$"{Folder}/virtqemud-sock", $"{Folder}/libvirt-sock"] : [OwnSocket];

    /// <summary>Where it should listen, for messages.</summary>
    public string Where => OwnSocket is null ? $"in {Folder}" : $"at {OwnSocket}";

    public static LibvirtPlace OfSession(uint user)
    {
        string folder = $"/run/user/{user}/libvirt";
        string states = $"{Accounts.HomeOf(user)}/.config/libvirt/qemu";
        return new LibvirtPlace("qemu:///session", folder, $"{folder}/qemu/run", states) { SessionUser = user };
    }
}
