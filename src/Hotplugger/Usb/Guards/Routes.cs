using System.Globalization;
using System.Net;
using Hotplugger.Linux;

namespace Hotplugger.Usb.Guards;

/// <param name="What">As in "it carries …".</param>
internal sealed record NetworkPeer(IPAddress Address, string What);

/// <summary>Reads the host's routes, and whom it talks to.</summary>
internal static class Routes
{
    private static readonly IPNetwork LinkLocal = IPNetwork.Parse("169.254.0.0/16");

    /// <summary>Without those that an interface has whether it is used or not.</summary>
    public static List<Route> All() =>
        RouteTables
            .Read()
            .FindAll(route =>
                route.Destination != LinkLocal
                && route.Destination.BaseAddress is { IsIPv6LinkLocal: false, IsIPv6Multicast: false }
            );

    public static Route? To(IPAddress address, List<Route> routes)
    {
        var fitting = routes.Where(route => route.IsInMainTable && route.Destination.Contains(address));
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
