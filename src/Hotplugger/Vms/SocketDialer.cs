using System.Net.Sockets;
using Hotplugger.Linux;
using Microsoft.Win32.SafeHandles;
using Tmds.Linux;

namespace Hotplugger.Vms;

/// <summary>Connects to a Unix socket, and while there is no listener, waits for one with inotify.</summary>
internal sealed class SocketDialer(string path, Action changed) : IDisposable
{
    private const int QuickTries = 6;

    private IDisposable? _watch;
    private int _refusals;

    /// <summary>After a failure: when to try again although no event has come.</summary>
    public TimeSpan? LookAgain { get; private set; }

    /// <summary>The watch stays on until <see cref="Dispose"/>, in case the caller turns the peer down.</summary>
    /// <param name="pinned">Is given the socket's file, by which it was reached even if the path has changed since.</param>
    public Socket? Dial(out SocketError error, out SafeFileHandle? pinned)
    {
        // Watching first leaves no moment in which the socket could appear unseen.
        using (_watch) _watch = PathWatcher.Start(path, Appeared);
        pinned = Files.Open(path, LibC.O_PATH, out int failure);
        error = failure == LibC.EACCES ? SocketError.AccessDenied : SocketError.AddressNotAvailable;
        var socket = pinned is null ? null : UnixSockets.Connect(Files.PathOf(pinned), out error);
        LookAgain = error switch
        {
            // The file appears at bind(), a moment before listen(). One that keeps refusing is stale.
            SocketError.ConnectionRefused when _refusals < QuickTries => Backoff.After(_refusals++),
            SocketError.Success or SocketError.ConnectionRefused or SocketError.AddressNotAvailable when _watch is not null => null,
            _ => Backoff.Poll,
        };
        return socket;
    }

    public void Dispose()
    {
        _watch?.Dispose();
        _watch = null;
    }

    private void Appeared()
    {
        _refusals = 0;
        changed();
    }
}
