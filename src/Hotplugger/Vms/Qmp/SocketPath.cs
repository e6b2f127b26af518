using Hotplugger.Linux;
using Hotplugger.Usb;

namespace Hotplugger.Vms.Qmp;

/// <summary>
/// Finds out whether a socket is the one that the config means. Whoever owns a folder on the way to it
/// can put another VM's socket there, with a link or by renaming, and that VM would get the devices.
/// </summary>
internal static class SocketPath
{
    private const int MaxLinks = 16;

    /// <summary>How the path may have been redirected, with the remedy; or null.</summary>
    /// <param name="reached">A path that stays with the very socket that was connected to.</param>
    /// <param name="boundName">The name under which the listener made that socket.</param>
    public static string? FindRedirection(string path, string reached, string boundName, Peer peer)
    {
        if (boundName == path)
        {
            return null;
        }

        var route = Follow(path, peer);
        if (route.ForeignLink is { } link)
        {
            return PlainText.Of(
                $"{link} is a link that belongs neither to root nor to the VM's account; name the socket by its real path"
            );
        }

        var socket = Files.Status(reached);
        bool isWhereItSeems = route.End == Files.LinkTarget(reached) && socket?.Links == 1;
        if (isWhereItSeems && WasMadeAs(boundName, socket, route.End, peer))
        {
            return null;
        }

        return PlainText.Of(
            $"{path} was made as {boundName}, and then moved or linked; name it as QEMU's command line does"
        );
    }

    private static bool WasMadeAs(string boundName, FileStatus? socket, string location, Peer peer)
    {
        if (!Path.IsPathRooted(boundName))
        {
            // QEMU leaves the folder that it was started in, so only the last part can be compared.
            return Path.GetFileName(boundName) == Path.GetFileName(location);
        }

        // A QEMU in a container knows the socket by a path of its own.
        string[] places = [boundName, $"/proc/{peer.Pid}/root{boundName}"];
        bool isThere = places.Any(place => socket?.IsSameFileAs(Files.Status(place)) == true);
        return isThere && Follow(boundName, peer).ForeignLink is null;
    }

    /// <summary>Resolves the path, up to the first link that belongs to a third account.</summary>
    private static Route Follow(string path, Peer peer)
    {
        var parts = new Stack<string>(path.Split('/').AsEnumerable().Reverse());
        string current = "/";
        int links = 0;
        while (parts.TryPop(out string? part))
        {
            string next = Path.GetFullPath(Path.Combine(current, part));
            if (Files.LinkTarget(next) is not { } target)
            {
                current = next;
                continue;
            }

            uint? owner = Files.OwnStatus(next)?.Owner;
            links++;
            if ((owner != 0 && owner != peer.User) || links > MaxLinks)
            {
                return new Route(next, ForeignLink: next);
            }

            current = Path.IsPathRooted(target) ? "/" : current;
            foreach (string further in target.Split('/').AsEnumerable().Reverse())
            {
                parts.Push(further);
            }
        }

        return new Route(current, ForeignLink: null);
    }

    private sealed record Route(string End, string? ForeignLink);
}
