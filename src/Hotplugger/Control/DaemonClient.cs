using System.Net.Sockets;
using System.Text.Json;
using Hotplugger.Config;
using Hotplugger.Config.Parsing;
using Hotplugger.Control.Varlink;
using Hotplugger.Linux;

namespace Hotplugger.Control;

internal sealed class NoDaemonException(string message) : Exception(message);

/// <summary>Calls the daemon. Throws <see cref="NoDaemonException"/>, or the <see cref="VarlinkException"/> that it replied with.</summary>
internal sealed class DaemonClient(string path = ControlSocket.Path, string configPath = Configuration.DefaultPath)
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

    /// <summary>A move can rightly take long, so a call that cannot tells whether the daemon is there at all.</summary>
    private static async Task GreetAsync(VarlinkStream stream)
    {
        using var limit = new CancellationTokenSource(GreetingLimit);
        await stream.WriteAsync(new VarlinkRequest(ServiceInterface.GetInfo.Name), limit.Token);
        await ReadReplyAsync(stream, limit.Token);
    }

    private static async Task<VarlinkReply> ReadReplyAsync(VarlinkStream stream, CancellationToken stop)
    {
        var reply = await stream.ReadAsync<VarlinkReply>(stop) ?? throw new EndOfStreamException();
        return reply.Error is { } error
            ? throw new VarlinkException(error, PublicJson.Read<ErrorDetails>(reply.Parameters))
            : reply;
    }

    private string WhyNotRunning()
    {
        // A problem with no place is one of reading the file, as for a user who may not.
        var problem = ConfigReader.Load(configPath).Problems.FirstOrDefault(one => one.Place is not null);
        return problem is null
            ? "the daemon is not running; start it with 'systemctl enable --now hotpluggerd'"
            : $"the daemon is not running, and cannot start with this config: {problem.In(configPath)}";
    }

    private async Task ExchangeAsync<TReply>(VarlinkRequest request, Action<TReply> received)
    {
        var socket = UnixSockets.Connect(path, out _) ?? throw new NoDaemonException(WhyNotRunning());
        socket.Blocking = true;
        await using var connection = new NetworkStream(socket, ownsSocket: true);
        var stream = new VarlinkStream(connection, MaxReply);
        try
        {
            await GreetAsync(stream);
            await stream.WriteAsync(request, default);
            VarlinkReply reply;
            do
            {
                reply = await ReadReplyAsync(stream, default);
                received(PublicJson.Read<TReply>(reply.Parameters));
            } while (reply.Continues);
        }
        catch (OperationCanceledException)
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
