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

        return null;
    }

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

        var routes = HostRoutes.FindAll(route => route.Interface == name);
        if (routes.Exists(route => route.IsDefault && !HasBetter(route)))
        {
            return "carries the default route";
        }

        var peers = routes.Count == 0 ? [] : Routes.Peers();
        var peer = peers.FirstOrDefault(one => Routes.To(one.Address, HostRoutes)?.Interface == name);
        return peer is null ? null : $"carries {peer.What}";
    }

    /// <summary>A phone that is plugged in gets a default route by itself, which nothing uses while there is a better one.</summary>
    private bool HasBetter(Route route)
    {
        var leaving = Stack();
        var better = HostRoutes.Where(other => other.Destination == route.Destination && other.Metric < route.Metric);
        return better.Any(other => !leaving.Contains(other.Interface) && IsRealLink(other.Interface));
    }

    /// <summary>A VPN's route is no way out of the host, as its packets may leave through this very device.</summary>
    private bool IsRealLink(string name) =>
        Files.ReadText($"{Folder(name)}/type") == Ethernet
        && Files.ReadText($"{Folder(name)}/carrier") == "1"
        && !File.Exists($"{Folder(name)}/tun_flags");
}
