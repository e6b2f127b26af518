using System.Net.Sockets;
using System.Text.Json;
using Hotplugger.Config;
using Hotplugger.Config.Parsing;
using Hotplugger.Control.Varlink;
using Hotplugger.Linux;

namespace Hotplugger.Control;

/// <param name="isRunning">It is there, and cannot be talked to.</param>
internal sealed class NoDaemonException(string message, bool isRunning = true) : Exception(message)
{
    public bool IsRunning => isRunning;
}

/// <summary>Calls the daemon. Throws <see cref="NoDaemonException"/>, or the <see cref="VarlinkException"/> that it replied with.</summary>
internal sealed class DaemonClient(string path = ControlSocket.Path, string configPath = Configuration.DefaultPath)
{
    private const int MaxReply = 64 * 1024 * 1024;
    private const string NoAnswer = "the daemon does not answer; try 'systemctl restart hotpluggerd'";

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

    /// <summary>Null if no daemon runs.</summary>
    public async Task<TReply?> TryCallAsync<TReply>(VarlinkMethod<NoParameters, TReply> method)
        where TReply : class
    {
        try
        {
            return await CallAsync(method, new NoParameters());
        }
        catch (NoDaemonException e) when (!e.IsRunning)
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

    /// <summary>The connections that a frozen daemon has not accepted fill its queue.</summary>
    private NoDaemonException WhyNoConnection(SocketError error) =>
        error is SocketError.WouldBlock or SocketError.TryAgain
            ? new(NoAnswer)
            : new(WhyNotRunning(), isRunning: false);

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
        var socket = UnixSockets.Connect(path, out var error) ?? throw WhyNoConnection(error);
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
            throw new NoDaemonException(NoAnswer);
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
