using System.Net.Sockets;
using Hotplugger.Linux;
using Microsoft.Win32.SafeHandles;
using Tmds.Linux;

namespace Hotplugger.Vms;

/// <summary>A connection, with the socket's file by which it was reached, even if the path has changed since.</summary>
internal sealed record Dialed(Socket Socket, SafeFileHandle File);

/// <summary>Connects to a Unix socket, and while there is no listener, waits for one with inotify.</summary>
internal sealed class SocketDialer(string path, Action changed) : IDisposable
{
    private const int QuickTries = 6;

    private IDisposable? _watch;
    private int _refusals;

    /// <summary>After a failure: when to try again although no event has come.</summary>
    public TimeSpan? LookAgain { get; private set; }

    /// <summary>The watch stays on until <see cref="Dispose"/>, in case the caller turns the peer down.</summary>
    public Dialed? Dial(out SocketError error)
    {
        // Watching first leaves no moment in which the socket could appear unseen.
        var oldWatch = _watch;
        _watch = PathWatcher.Start(path, Appeared);
        oldWatch?.Dispose();

        var dialed = Connect(out error);
        LookAgain = PauseAfter(error);
        return dialed;
    }

    public void Dispose()
    {
        _watch?.Dispose();
        _watch = null;
    }

    private Dialed? Connect(out SocketError error)
    {
        if (Files.Open(path, LibC.O_PATH, out int failure) is not { } file)
        {
            error = failure == LibC.EACCES ? SocketError.AccessDenied : SocketError.AddressNotAvailable;
            return null;
        }

        if (UnixSockets.Connect(Files.PathOf(file), out error) is { } socket)
        {
            return new Dialed(socket, file);
        }

        file.Dispose();
        return null;
    }

    private TimeSpan? PauseAfter(SocketError error)
    {
        // The file appears at bind(), a moment before listen(). One that keeps refusing is stale.
        if (error == SocketError.ConnectionRefused && _refusals < QuickTries)
        {
            _refusals++;
            return Backoff.After(_refusals - 1);
        }

        bool endsWithEvent =
            error is SocketError.Success or SocketError.ConnectionRefused or SocketError.AddressNotAvailable;
        return endsWithEvent && _watch is not null ? null : Backoff.Poll;
    }

    private void Appeared()
    {
        _refusals = 0;
        changed();
    }
}
