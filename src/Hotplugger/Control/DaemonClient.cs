using System.Net.Sockets;
using System.Text.Json;
using System.Text.Json.Nodes;
using Hotplugger.Config;
using Hotplugger.Linux;

namespace Hotplugger.Control;

internal sealed class NoDaemonException(string message) : Exception(message);

/// <summary>Calls the daemon. Throws <see cref="NoDaemonException"/>, or the <see cref="VarlinkException"/> that it replied with.</summary>
internal sealed class DaemonClient(string path = ControlSocket.Path)
{
    private const int MaxReply = 64 * 1024 * 1024;

    private static readonly TimeSpan GreetingLimit = TimeSpan.FromSeconds(15);

    public async Task<JsonElement> CallAsync(string method, JsonObject? parameters = null)
    {
        JsonElement last = default;
        await ExchangeAsync(method, parameters, more: false, reply => last = reply);
        return last;
    }

    /// <summary>Null if there is no daemon.</summary>
    public async Task<JsonElement?> TryCallAsync(string method)
    {
        try
        {
            return await CallAsync(method);
        }
        catch (NoDaemonException)
        {
            return null;
        }
    }

    public Task FollowAsync(string method, Action<JsonElement> received) => ExchangeAsync(method, null, more: true, received);

    private async Task ExchangeAsync(string method, JsonObject? parameters, bool more, Action<JsonElement> received)
    {
        var socket = UnixSockets.Connect(path, out _) ?? throw new NoDaemonException("the daemon is not running; start it with 'systemctl enable --now hotpluggerd'");
        socket.Blocking = true;
        await using var connection = new NetworkStream(socket, ownsSocket: true);
        var stream = new VarlinkStream(connection, MaxReply);
        try
        {
            // A move can rightly take long, so a call that cannot tells whether the daemon is there at all.
            using var limit = new CancellationTokenSource(GreetingLimit);
            await stream.WriteAsync(new() { ["method"] = $"{VarlinkException.Service}.GetInfo" }, limit.Token);
            _ = await stream.ReadAsync(limit.Token) ?? throw new EndOfStreamException();

            await stream.WriteAsync(new() { ["method"] = $"{ControlSocket.Interface}.{method}", ["parameters"] = parameters ?? [], ["more"] = more }, default);
            for (bool continues = true; continues;)
            {
                var reply = await stream.ReadAsync(default) ?? throw new EndOfStreamException();
                if (reply.Member("error").Text() is { } error) throw new VarlinkException(error, "reason", reply.Member("parameters").Member("reason").Text());
                received(reply.Member("parameters"));
                continues = reply.Member("continues").IsTrue();
            }
        }
        catch (OperationCanceledException)
        {
            throw new NoDaemonException("the daemon does not answer; try 'systemctl restart hotpluggerd'");
        }
        catch (IOException)
        {
            throw new NoDaemonException("the daemon closed the connection: it stopped, or you have too many open; see 'systemctl status hotpluggerd'");
        }
    }
}
