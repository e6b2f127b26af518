using System.Net.Sockets;
using Hotplugger.Linux;
using Hotplugger.Vms.Qmp;

namespace Hotplugger.Vms.Proxmox;

/// <summary>
/// The QMP socket that we share with Proxmox's tools. They give up after three seconds, so a connection lasts for
/// one step. With no connection to tell, a start is seen by the socket's appearing, and a stop by QEMU's exit.
/// </summary>
internal sealed class ProxmoxSocket(int id, TimeProvider time, Action changed) : IDisposable
{
    private const int TriesWhileQueueIsFull = 5;

    private readonly SocketDialer _dialer = new($"/run/qemu-server/{id}.qmp", changed);
    private ExitWatch? _exit;

    /// <summary>Of the QEMU that was reached last. Null once nothing listens.</summary>
    public int? ProcessId { get; private set; }

    /// <summary>Set if a start or a stop would come with no event.</summary>
    public TimeSpan? LookAgain => ProcessId is not null && _exit is null ? Backoff.Poll : _dialer.LookAgain;

    /// <summary>Null if nothing listens. The caller ends the connection.</summary>
    /// <exception cref="TimeoutException">QEMU is frozen, or others keep it occupied.</exception>
    /// <exception cref="UnauthorizedAccessException">We are not root, or what listens is not.</exception>
    /// <exception cref="IOException">The connection ended.</exception>
    public async Task<QmpConnection?> ConnectAsync(CancellationToken stop)
    {
        if (await DialAsync(stop) is not { } socket)
        {
            Follow(pid: null);
            return null;
        }

        var peer = socket.Peer();
        if (!peer.IsRoot)
        {
            socket.Dispose();
            throw new UnauthorizedAccessException($"uid {peer.User} listens on its socket, not root");
        }

        Follow(peer.Pid);
        var connection = new QmpConnection(socket, time, onEvent: _ => { }, changed: () => { });
        try
        {
            await connection.NegotiateAsync(stop);
            return connection;
        }
        catch
        {
            connection.Dispose();
            throw;
        }
    }

    public void Dispose()
    {
        _dialer.Dispose();
        _exit?.Dispose();
    }

    private async Task<Socket?> DialAsync(CancellationToken stop)
    {
        for (int tries = 0; tries < TriesWhileQueueIsFull; tries++)
        {
            if (_dialer.Dial(out var error) is { } dialed)
            {
                dialed.File.Dispose();
                return dialed.Socket;
            }

            if (error == SocketError.AccessDenied)
            {
                throw new UnauthorizedAccessException("its socket denies us; run as root");
            }

            if (error is not (SocketError.WouldBlock or SocketError.TryAgain))
            {
                return null;
            }

            await Task.Delay(Backoff.After(tries), time, stop);
        }

        // With the queue full, only its file names the process.
        if (int.TryParse(Files.ReadText($"/run/qemu-server/{id}.pid"), out int pid))
        {
            Follow(pid);
        }

        throw new TimeoutException();
    }

    private void Follow(int? pid)
    {
        ProcessId = pid;
        if (_exit?.Pid != pid)
        {
            _exit?.Dispose();
            _exit = pid is { } running ? ExitWatch.Start(running, changed) : null;
        }
    }
}
