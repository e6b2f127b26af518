using System.Globalization;
using Hotplugger.Linux;

namespace Hotplugger.Usb.Guards;

/// <summary>Finds out whether the host depends on a device's network interfaces.</summary>
internal sealed class NetworkGuard(Sysfs sysfs)
{
    private const string UpperPrefix = "upper_";

    /// <summary>ARPHRD_ETHER, which Wi-Fi has too.</summary>
    private const string Ethernet = "1";

    public HostUse? FindUse(UsbPort port)
    {
        var own = sysfs.Provided(port, "net");
        List<string> all = [.. own.SelectMany(WithAllAbove)];
        foreach (string name in own)
        {
            foreach (string upper in WithAllAbove(name))
            {
                if (UseOf(upper, all) is { } use)
                {
                    return new HostUse(upper == name ? $"{name} {use}" : $"{upper}, on {name}, {use}");
                }
            }
        }

        return null;
    }

    /// <summary>A default route can also be written as two halves, each with a one-bit mask.</summary>
    private static IEnumerable<Route> DefaultRoutes()
    {
        foreach (string[] row in Files.ReadRows("/proc/self/net/route"))
        {
            if (row.Length > 7 && row[7] is "00000000" or "00000080")
            {
                yield return new Route(row[0], $"{row[1]}/{row[7]}", (uint)long.Parse(row[6]));
            }
        }

        foreach (string[] row in Files.ReadRows("/proc/self/net/ipv6_route"))
        {
            if (row.Length > 9 && row[1] is "00" or "01")
            {
                yield return new Route(row[9], $"{row[0]}/{row[1]}", uint.Parse(row[5], NumberStyles.HexNumber));
            }
        }
    }

    private string Folder(string name) => $"{sysfs.Root}/class/net/{name}";

    /// <summary>The interface, then its VLANs and the like.</summary>
    private IEnumerable<string> WithAllAbove(string name)
    {
        var links = Files.Names(Folder(name)).Where(link => link.StartsWith(UpperPrefix, StringComparison.Ordinal));
        return links.SelectMany(link => WithAllAbove(link[UpperPrefix.Length..])).Prepend(name);
    }

    /// <param name="leaving">The interfaces that go with the device.</param>
    private string? UseOf(string name, List<string> leaving)
    {
        if (Files.LinkName($"{Folder(name)}/master") is { } master)
        {
            return $"is a member of {master}";
        }

        // A phone that is plugged in gets a default route by itself, which nothing uses while there is a better one.
        var routes = DefaultRoutes().ToList();
        var others = routes.FindAll(route => !leaving.Contains(route.Interface) && IsRealLink(route.Interface));
        bool isBest = routes.Exists(route => route.Interface == name && !others.Exists(route.IsWorseThan));
        return isBest ? "carries the default route" : null;
    }

    /// <summary>A VPN's route is no way out of the host, as its packets may leave through this very device.</summary>
    private bool IsRealLink(string name) =>
        Files.ReadText($"{Folder(name)}/type") == Ethernet
        && Files.ReadText($"{Folder(name)}/carrier") == "1"
        && !File.Exists($"{Folder(name)}/tun_flags");

    private sealed record Route(string Interface, string Destination, uint Metric)
    {
        public bool IsWorseThan(Route other) => other.Destination == Destination && other.Metric < Metric;
    }
}
