using System.Net.Sockets;
using Hotplugger.Linux;
using Hotplugger.Vms;

namespace Hotplugger.Control.Varlink;

/// <summary>The control socket. Each client has a task of its own, so one that stalls holds up only itself.</summary>
internal sealed class ControlListener : IDisposable
{
    /// <summary>No user can take all the connections, and those who may only read cannot take root's.</summary>
    public const int MaxPerUser = 32;
    public const int MaxForReaders = 128;

    private const UnixFileMode OpenToAll = (UnixFileMode)0b110_110_110;

    private readonly Socket _listener = new(AddressFamily.Unix, SocketType.Stream, ProtocolType.Unspecified);
    private readonly List<(Caller Caller, Task Serving)> _clients = [];

    public ControlListener(string path)
    {
        File.Delete(path);
        _listener.Bind(new UnixDomainSocketEndPoint(path));
        File.SetUnixFileMode(path, OpenToAll);
        _listener.Listen();
    }

    /// <param name="failed">Is told of a fault in our own code, which must end only the call that met it.</param>
    public async Task RunAsync(VarlinkService service, Action<Exception> failed, CancellationToken stop)
    {
        while (true)
        {
            var client = await AcceptAsync(stop);
            var caller = Caller.Of(client.Peer());
            if (HasRoomFor(caller))
            {
                _clients.Add((caller, Task.Run(() => ServeAsync(client, caller), stop)));
            }
            else
            {
                client.Dispose();
            }
        }

        async Task ServeAsync(Socket client, Caller caller)
        {
            await using var stream = new NetworkStream(client, ownsSocket: true);
            try
            {
                await service.ServeAsync(stream, caller, stop);
            }
            catch (Exception e)
            {
                failed(e);
            }
        }
    }

    public void Dispose() => _listener.Dispose();

    private async Task<Socket> AcceptAsync(CancellationToken stop)
    {
        while (true)
        {
            try
            {
                return await _listener.AcceptAsync(stop);
            }
            catch (SocketException)
            {
                // Out of descriptors, or the client left already.
                await Task.Delay(Backoff.After(0), stop);
            }
        }
    }

    private bool HasRoomFor(Caller caller)
    {
        _clients.RemoveAll(client => client.Serving.IsCompleted);
        int own = _clients.Count(client => client.Caller.Peer.User == caller.Peer.User);
        int readers = _clients.Count(client => client.Caller.Access == Access.Read);
        return own < MaxPerUser && (caller.Access != Access.Read || readers < MaxForReaders);
    }
}
