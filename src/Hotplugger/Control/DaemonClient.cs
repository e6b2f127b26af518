using System.Text.Json;
using Hotplugger.Linux;

namespace Hotplugger.Control;

internal sealed class NoDaemonException(string message) : Exception(message);

/// <summary>Calls the daemon, and holds the caller's thread meanwhile. Throws <see cref="NoDaemonException"/>, or the <see cref="VarlinkException"/> that it replied with.</summary>
internal sealed class DaemonClient(string path = ControlSocket.Path)
{
    private const int MaxReply = 64 * 1024 * 1024;

    private static readonly TimeSpan GreetingLimit = TimeSpan.FromSeconds(15);

    public async Task<TReply> CallAsync<TParameters, TReply>(
        VarlinkMethod<TParameters, TReply> method,
        TParameters parameters
    )
    {
        var replies = new List<TReply>();
        await ExchangeAsync<TReply>(new VarlinkRequest(method.Name, PublicJson.ToElement(parameters)), replies.Add);
        return replies[^1];
    }

    /// <summary>Null if there is no daemon.</summary>
    public async Task<TReply?> TryCallAsync<TReply>(VarlinkMethod<NoParameters, TReply> method)
        where TReply : class
    {
        try
        {
            return await CallAsync(method, new NoParameters());
        }
        catch (NoDaemonException)
        {
            return null;
        }
    }

    public Task FollowAsync<TReply>(VarlinkMethod<NoParameters, TReply> method, Action<TReply> received) =>
        ExchangeAsync(new VarlinkRequest(method.Name, More: true), received);

    /// <summary>
    /// A move can rightly take long, so a call that cannot goes ahead of it, and tells whether the daemon is there at
    /// all. One that comes to it too late cannot send its reply, and so never carries the request out.
    /// </summary>
    private static async Task SendAsync(VarlinkRequest request, BlockingConnection connection, VarlinkStream stream)
    {
        connection.Patience = GreetingLimit;
        await stream.WriteAsync(new VarlinkRequest(ServiceInterface.GetInfo.Name), default);
        await stream.WriteAsync(request, default);
        await ReadReplyAsync(stream);
        connection.Patience = Timeout.InfiniteTimeSpan;
    }

    private static async Task<VarlinkReply> ReadReplyAsync(VarlinkStream stream)
    {
        var reply = await stream.ReadAsync<VarlinkReply>(default) ?? throw new EndOfStreamException();
        return reply.Error is { } error
            ? throw new VarlinkException(error, PublicJson.Read<ErrorDetails>(reply.Parameters))
            : reply;
    }

    private async Task ExchangeAsync<TReply>(VarlinkRequest request, Action<TReply> received)
    {
        var socket = UnixSockets.Connect(path, out _)
            ?? throw new NoDaemonException(
                "the daemon is not running; start it with 'systemctl enable --now hotpluggerd'"
            );
        socket.Blocking = true;
        await using var connection = new BlockingConnection(socket);
        var stream = new VarlinkStream(connection, MaxReply);
        try
        {
            await SendAsync(request, connection, stream);
            VarlinkReply reply;
            do
            {
                reply = await ReadReplyAsync(stream);
                received(PublicJson.Read<TReply>(reply.Parameters));
            } while (reply.Continues);
        }
        catch (TimeoutException)
        {
            throw new NoDaemonException("the daemon does not answer; try 'systemctl restart hotpluggerd'");
        }
        catch (JsonException)
        {
            throw new NoDaemonException("the daemon is of another release; run 'systemctl restart hotpluggerd'");
        }
        catch (IOException)
        {
            throw new NoDaemonException(
                "the daemon closed the connection: it stopped, or you have too many open; see 'systemctl status hotpluggerd'"
            );
        }
    }
}
