using System.Globalization;
using System.Net;
using Hotplugger.Linux;

namespace Hotplugger.Usb.Guards;

internal sealed record Route(string Interface, IPNetwork Destination, uint Metric)
{
    /// <summary>A default route can also be written as two halves, each with a one-bit mask.</summary>
    public bool IsDefault => Destination.PrefixLength <= 1;
}

/// <param name="What">As in "it carries …".</param>
internal sealed record NetworkPeer(IPAddress Address, string What);

/// <summary>Reads the host's routes, and whom it talks to, from /proc.</summary>
internal static class Routes
{
    public static List<Route> All()
    {
        var routes = new List<Route>();
        foreach (string[] row in Files.ReadRows("/proc/self/net/route").Skip(1).Where(row => row.Length > 7))
        {
            int length = (int)uint.PopCount(Hex(row[7]));
            routes.Add(new Route(row[0], new IPNetwork(InHostOrder(row[1]), length), (uint)long.Parse(row[6])));
        }

        foreach (string[] row in Files.ReadRows("/proc/self/net/ipv6_route").Where(row => row.Length > 9))
        {
            var destination = new IPNetwork(new IPAddress(Convert.FromHexString(row[0])), (int)Hex(row[1]));
            routes.Add(new Route(row[9], destination, Hex(row[5])));
        }

        // Each interface has these, whether it is used or not.
        routes.RemoveAll(route =>
            route.Destination.BaseAddress is { IsIPv6LinkLocal: true } or { IsIPv6Multicast: true }
        );
        return routes;
    }

    public static Route? To(IPAddress address, List<Route> routes)
    {
        var fitting = routes.Where(route => route.Destination.Contains(address));
        return fitting
            .OrderByDescending(route => route.Destination.PrefixLength)
            .ThenBy(route => route.Metric)
            .FirstOrDefault();
    }

    /// <summary>An idle NFS mount has no connection, so mounts count by themselves.</summary>
    public static IEnumerable<NetworkPeer> Peers() =>
        ServersOf(Mount.All()).Concat(Connections("tcp")).Concat(Connections("tcp6"));

    public static IEnumerable<NetworkPeer> ServersOf(IEnumerable<Mount> mounts)
    {
        foreach (var mount in mounts)
        {
            foreach (string[] option in mount.Options.Select(option => option.Split('=')))
            {
                if (option is ["addr", var text] && IPAddress.TryParse(text, out var server))
                {
                    yield return new NetworkPeer(server, $"the mount on {mount.Folder}");
                }
            }
        }
    }

    private static IEnumerable<NetworkPeer> Connections(string table)
    {
        const string Established = "01";
        foreach (string[] row in Files.ReadRows($"/proc/self/net/{table}"))
        {
            if (row is not [_, var local, var remote, Established, ..])
            {
                continue;
            }

            var peer = InHostOrder(remote.Split(':')[0]);
            bool staysOnHost = IPAddress.IsLoopback(peer) || peer.Equals(InHostOrder(local.Split(':')[0]));
            if (!staysOnHost && !peer.IsIPv6LinkLocal)
            {
                yield return new NetworkPeer(peer, $"a connection to {peer}");
            }
        }
    }

    private static uint Hex(string text) => uint.Parse(text, NumberStyles.HexNumber);

    /// <summary>The kernel prints such an address as words of four bytes, each in the processor's order.</summary>
    private static IPAddress InHostOrder(string text)
    {
        const int DigitsPerWord = 8;
        var words = text.Chunk(DigitsPerWord).Select(digits => Hex(new string(digits)));
        var address = new IPAddress([.. words.SelectMany(BitConverter.GetBytes)]);
        return address.IsIPv4MappedToIPv6 ? address.MapToIPv4() : address;
    }
}
