using System.Net;
using System.Runtime.InteropServices;
using Microsoft.Win32.SafeHandles;
using static Tmds.Linux.LibC;

namespace Hotplugger.Linux;

/// <param name="Interface">Its index.</param>
/// <param name="IsAutomatic">It came with an address, a lease or a router's advertisement, and nobody has asked for it.</param>
internal sealed record Route(int Interface, IPNetwork Destination, uint Metric, uint Table, bool IsAutomatic)
{
    public bool IsInMainTable => Table == 254;

    /// <summary>A default route can also be written as two halves, each with a one-bit mask.</summary>
    public bool IsDefault => Destination.PrefixLength <= 1;
}

/// <summary>Asks the kernel for its routes over netlink, as /proc has only the main table of IPv4.</summary>
internal static unsafe class RouteTables
{
    private const int MessageHeader = 16;
    private const int RouteHeader = 12;
    private const ushort NewRoute = 24;
    private const ushort GetRoutes = 26;
    private const ushort DumpRequest = 0x301;
    private const byte Unicast = 1;

    private enum Attribute : ushort
    {
        Destination = 1,
        Interface = 4,
        Metric = 6,
        NextHops = 9,
        Table = 15,
    }

    private enum Maker : byte
    {
        Redirect = 1,
        Kernel = 2,
        Advertisement = 9,
        Dhcp = 16,
    }

    /// <summary>Those of every table that lead somewhere, once for each interface that they use.</summary>
    public static List<Route> Read()
    {
        using var link = new SafeFileHandle(socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC, 0), ownsHandle: true);
        byte[] buffer = new byte[32 * 1024];
        MemoryMarshal.Write(buffer, new Header(MessageHeader + RouteHeader, GetRoutes, DumpRequest));
        var routes = new List<Route>();
        fixed (byte* start = buffer)
        {
            bool hasMore = send(link.Number(), start, MessageHeader + RouteHeader, 0) > 0;
            while (hasMore)
            {
                int length = (int)recv(link.Number(), start, buffer.Length, 0);
                hasMore = length > 0 && AddMessages(buffer.AsSpan(0, length), routes);
            }
        }

        return routes;
    }

    /// <summary>False once the list has ended.</summary>
    private static bool AddMessages(ReadOnlySpan<byte> messages, List<Route> routes)
    {
        while (messages.Length > 0)
        {
            var header = MemoryMarshal.Read<Header>(messages);
            if (header.Type != NewRoute)
            {
                return false;
            }

            AddRoute(messages[MessageHeader..header.Length], routes);
            messages = After(messages, header.Length);
        }

        return true;
    }

    private static void AddRoute(ReadOnlySpan<byte> message, List<Route> routes)
    {
        var (family, prefix, maker, type) = (message[0], message[1], (Maker)message[5], message[7]);
        if (type != Unicast || (family != AF_INET && family != AF_INET6))
        {
            return;
        }

        var address = family == AF_INET ? IPAddress.Any : IPAddress.IPv6Any;
        uint metric = 0;
        uint table = 0;
        List<int> interfaces = [];
        for (var rest = message[RouteHeader..]; rest.Length > 0; rest = After(rest, LengthOf(rest)))
        {
            var value = rest[4..LengthOf(rest)];
            switch (MemoryMarshal.Read<Attribute>(rest[2..]))
            {
                case Attribute.Destination:
                    address = new IPAddress(value);
                    break;
                case Attribute.Metric:
                    metric = MemoryMarshal.Read<uint>(value);
                    break;
                case Attribute.Table:
                    table = MemoryMarshal.Read<uint>(value);
                    break;
                case Attribute.Interface:
                    interfaces.Add(MemoryMarshal.Read<int>(value));
                    break;
                case Attribute.NextHops:
                    for (var hops = value; hops.Length > 0; hops = After(hops, LengthOf(hops)))
                    {
                        interfaces.Add(MemoryMarshal.Read<int>(hops[4..]));
                    }

                    break;
            }
        }

        var destination = new IPNetwork(address, prefix);
        routes.AddRange(
            interfaces.Select(index => new Route(index, destination, metric, table, Enum.IsDefined(maker)))
        );
    }

    private static int LengthOf(ReadOnlySpan<byte> part) => MemoryMarshal.Read<ushort>(part);

    /// <summary>Each part is padded to four bytes.</summary>
    private static ReadOnlySpan<byte> After(ReadOnlySpan<byte> parts, int length) =>
        parts[Math.Min(parts.Length, (length + 3) & ~3)..];

    private readonly record struct Header(int Length, ushort Type, ushort Flags);
}
