using System.Text.Json;
using System.Text.Json.Nodes;
using Hotplugger.Config;

namespace Hotplugger.Control;

/// <summary>Answers one client's calls in turn.</summary>
/// <param name="methods">Those of the daemon's interface, by their short names.</param>
internal sealed class VarlinkService(IReadOnlyDictionary<string, VarlinkMethod> methods)
{
    public const int MaxRequest = 64 * 1024;

    private static readonly string[] Interfaces = [ControlSocket.Interface, VarlinkException.Service];

    private static readonly Dictionary<string, VarlinkMethod> Introspection = new()
    {
        ["GetInfo"] = new(Access.Read, [], _ => Task.FromResult(new JsonObject
        {
            ["vendor"] = "Hotplugger",
            ["product"] = "hotpluggerd",
            ["version"] = typeof(VarlinkService).Assembly.GetName().Version?.ToString(3),
            ["url"] = "man:hotpluggerd(8)",
            ["interfaces"] = Interfaces.ToJson(name => name),
        })),
        ["GetInterfaceDescription"] = new(Access.Read, ["interface"], call => Task.FromResult(new JsonObject { ["description"] = Describe(call.Text("interface")) })),
    };

    public static string Describe(string name)
    {
        using var reader = new StreamReader((Interfaces.Contains(name) ? typeof(VarlinkService).Assembly.GetManifestResourceStream(name) : null) ?? throw NoInterface(name));
        return reader.ReadToEnd();
    }

    /// <summary>Ends when the client hangs up or breaks the protocol.</summary>
    public async Task ServeAsync(Stream connection, Caller caller, CancellationToken stop)
    {
        using var hungUp = CancellationTokenSource.CreateLinkedTokenSource(stop);
        var stream = new VarlinkStream(connection, MaxRequest);
        var next = stream.ReadAsync(stop);
        try
        {
            while (await next is { } message)
            {
                // Reading on during a call is how a client that follows events is seen to leave.
                next = stream.ReadAsync(stop);
                var answer = AnswerAsync(message, caller, stream, hungUp.Token);
                if (message.Member("more").IsTrue() && await Task.WhenAny(answer, next) == next && next is not { IsCompletedSuccessfully: true, Result: not null }) await hungUp.CancelAsync();
                var reply = await answer;
                if (!message.Member("oneway").IsTrue()) await stream.WriteAsync(reply, stop);
            }
        }
        catch (Exception e) when (e is IOException or OperationCanceledException)
        {
            // There is nobody left to tell.
        }
    }

    private static VarlinkException NoInterface(string name) => new($"{VarlinkException.Service}.InterfaceNotFound", "interface", name);

    private async Task<JsonObject> AnswerAsync(JsonElement message, Caller caller, VarlinkStream stream, CancellationToken hungUp)
    {
        var call = new VarlinkCall(message, caller.Peer, parameters => stream.WriteAsync(new() { ["parameters"] = parameters, ["continues"] = true }, hungUp), hungUp);
        try
        {
            int dot = call.Method.LastIndexOf('.');
            var known = call.Method[..Math.Max(0, dot)] switch
            {
                ControlSocket.Interface => methods,
                VarlinkException.Service => Introspection,
                var other => throw NoInterface(other),
            };
            var method = known.GetValueOrDefault(call.Method[(dot + 1)..]) ?? throw new VarlinkException($"{VarlinkException.Service}.MethodNotFound", "method", call.Method);
            if (caller.Access < method.Needs) throw new VarlinkException(VarlinkException.PermissionDenied);
            call.Expect(method.Parameters);
            return new() { ["parameters"] = await method.RunAsync(call) };
        }
        catch (VarlinkException e)
        {
            return e.ToJson();
        }
    }
}
