using System.Net.Sockets;
using Hotplugger.Linux;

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
    public Socket? Dial(out SocketError error)
    {
        // Watching first leaves no moment in which the socket could appear unseen.
        using (_watch) _watch = PathWatcher.Start(path, Appeared);
        var socket = UnixSockets.Connect(path, out error);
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
