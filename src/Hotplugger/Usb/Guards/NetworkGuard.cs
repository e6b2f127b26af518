using Hotplugger.Linux;

namespace Hotplugger.Usb.Guards;

/// <summary>Finds out whether the host depends on a device's network interfaces.</summary>
internal sealed class NetworkGuard(Sysfs sysfs, UsbPort port)
{
    private const string UpperPrefix = "upper_";

    /// <summary>ARPHRD_ETHER, which Wi-Fi has too.</summary>
    private const string Ethernet = "1";

    private List<string> Own => field ??= sysfs.Provided(port, "net");

    private List<Route> HostRoutes => field ??= Routes.All();

    /// <summary>Its interfaces, and the VLANs and the like on them.</summary>
    public List<string> Stack() => [.. Own.SelectMany(WithAllAbove)];

    public HostUse? FindUse()
    {
        foreach (string name in Own)
        {
            foreach (string upper in WithAllAbove(name))
            {
                if (UseOf(upper) is { } use)
                {
                    return new HostUse(UseKind.Network, upper == name ? $"{name} {use}" : $"{upper}, on {name}, {use}");
                }
            }
        }

        return Sysfs.Below(sysfs.Folder(port)).Any(HidesCard)
            ? new HostUse(UseKind.Network, "its network interface is in another namespace, as a container's")
            : null;
    }

    /// <summary>sysfs lists only our own namespace's cards. A folder's links count all of its subfolders.</summary>
    private static bool HidesCard(string folder)
    {
        if (Path.GetFileName(folder) != "net" || Files.Status(folder) is not { } status)
        {
            return false;
        }

        int listed = Files.Names(folder).Length;
        return listed == 0 || status.Links > listed + 2;
    }

    private int IndexOf(string name) =>
        int.TryParse(Files.ReadText($"{Folder(name)}/ifindex"), out int index) ? index : 0;

    private string Folder(string name) => $"{sysfs.Root}/class/net/{name}";

    private IEnumerable<string> WithAllAbove(string name)
    {
        var links = Files.Names(Folder(name)).Where(link => link.StartsWith(UpperPrefix, StringComparison.Ordinal));
        return links.SelectMany(link => WithAllAbove(link[UpperPrefix.Length..])).Prepend(name);
    }

    private string? UseOf(string name)
    {
        if (Files.LinkName($"{Folder(name)}/master") is { } master)
        {
            return $"is a member of {master}";
        }

        int index = IndexOf(name);
        var routes = HostRoutes.FindAll(route => route.Interface == index);
        if (routes.Exists(route => route is { IsInMainTable: true, IsDefault: true } && !HasBetter(route)))
        {
            return "carries the default route";
        }

        if (routes.Find(IsAskedFor) is { } asked)
        {
            return $"carries the route to {asked.Destination} in table {(asked.IsInMainTable ? "main" : asked.Table)}";
        }

        var peers = routes.Count == 0 ? [] : Routes.Peers();
        var peer = peers.FirstOrDefault(one => Routes.To(one.Address, HostRoutes)?.Interface == index);
        return peer is null ? null : $"carries {peer.What}";
    }

    private static bool IsAskedFor(Route route) => !route.IsInMainTable || !(route.IsAutomatic || route.IsDefault);

    /// <summary>A phone that is plugged in gets a default route by itself, which nothing uses while there is a better one.</summary>
    private bool HasBetter(Route route)
    {
        var better = HostRoutes.FindAll(other =>
            other.IsInMainTable && other.Destination == route.Destination && other.Metric < route.Metric
        );
        var staying = Files.Names($"{sysfs.Root}/class/net").Except(Stack());
        return better.Count > 0
            && staying.Where(IsRealLink).Select(IndexOf).Any(index => better.Exists(other => other.Interface == index));
    }

    /// <summary>A VPN's route is no way out of the host, as its packets may leave through this very device.</summary>
    private bool IsRealLink(string name) =>
        Files.ReadText($"{Folder(name)}/type") == Ethernet
        && Files.ReadText($"{Folder(name)}/carrier") == "1"
        && !File.Exists($"{Folder(name)}/tun_flags");
}
