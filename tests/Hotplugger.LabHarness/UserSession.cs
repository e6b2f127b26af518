namespace Hotplugger.LabHarness;

/// <summary>alice's login, as far as libvirt is concerned: her runtime folder is mounted, and her own libvirtd runs in it.</summary>
internal sealed class UserSession(LabHost lab)
{
    public const string Folder = $"{Runtime}/libvirt";

    public const string AsAlice =
        $"setpriv --reuid alice --regid alice --clear-groups env HOME=/home/alice XDG_RUNTIME_DIR={Runtime} LIBVIRT_AUTOSTART=0";

    private const string Runtime = "/run/user/1000";
    private const string Logout = $"systemctl stop session; umount {Runtime}; rmdir {Runtime}";

    /// <param name="server">Stands in for libvirtd.</param>
    public UserSession LogIn(string server = "libvirtd")
    {
        lab.Finally($"{Logout}; rm -rf /home/alice/.config/libvirt/qemu");
        lab.Run($"mount --mkdir -t tmpfs -o mode=700,uid=1000,gid=1000 none {Runtime}; {AsAlice} mkdir -p {Folder}");
        lab.Run($"systemd-run -q --collect -u session -p KillSignal=KILL {AsAlice} {server}");
        lab.Await("the session listens", () => lab.Try($"test -S {Folder}/libvirt-sock").Status == 0);
        return this;
    }

    /// <summary>Kills her libvirtd and its domains.</summary>
    public void LogOut() => lab.Run(Logout);

    public void Signal(string signal) => lab.Run($"systemctl kill --kill-who=main -s {signal} session");

    /// <summary>The nodes of USB devices that she may open for use.</summary>
    public string UsableNodes() => lab.Run($"{AsAlice} find /dev/bus/usb -type c -writable");
}
