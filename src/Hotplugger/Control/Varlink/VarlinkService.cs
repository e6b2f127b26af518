using System.Text.Json;

namespace Hotplugger.Control.Varlink;

/// <summary>Answers one client's calls in turn.</summary>
internal sealed class VarlinkService
{
    public const int MaxRequest = 64 * 1024;

    private static readonly string[] Interfaces = [DaemonInterface.Name, ServiceInterface.Name];

    private readonly Dictionary<string, Func<VarlinkCall, Task<JsonElement>>> _methods = [];

    public VarlinkService()
    {
        var info = new InfoReply("Hotplugger", "hotpluggerd", ThisBuild.Version, "man:hotpluggerd(8)", Interfaces);
        Add(ServiceInterface.GetInfo, (_, _) => Task.FromResult(info));
        Add(ServiceInterface.GetInterfaceDescription, (asked, _) =>
            Task.FromResult(new DescriptionReply(Describe(asked.Interface)))
        );
    }

    public static string Describe(string name)
    {
        var file = Interfaces.Contains(name) ? typeof(VarlinkService).Assembly.GetManifestResourceStream(name) : null;
        using var reader = new StreamReader(file ?? throw VarlinkException.InterfaceNotFound(name));
        return reader.ReadToEnd();
    }

    public void Add<TParameters, TReply>(
        VarlinkMethod<TParameters, TReply> method,
        Func<TParameters, VarlinkCall, Task<TReply>> run
    )
    {
        _methods[method.Name] = async call =>
        {
            if (call.Caller.Access < method.Needs)
            {
                throw VarlinkException.PermissionDenied();
            }

            return PublicJson.ToElement(await run(call.Parameters<TParameters>(), call));
        };
    }

    /// <summary>Ends when the client hangs up or breaks the protocol.</summary>
    public async Task ServeAsync(Stream connection, Caller caller, CancellationToken stop)
    {
        using var hungUp = CancellationTokenSource.CreateLinkedTokenSource(stop);
        var stream = new VarlinkStream(connection, MaxRequest);
        var next = stream.ReadAsync<VarlinkRequest>(stop);
        try
        {
            while (await next is { } request)
            {
                // Reading on during a call is how a client that follows events is seen to leave.
                next = stream.ReadAsync<VarlinkRequest>(stop);
                var answer = AnswerAsync(request.Method ?? "", new VarlinkCall(request, caller, stream, hungUp.Token));
                if (request.More == true && await LeavesFirstAsync(next, answer))
                {
                    await hungUp.CancelAsync();
                }

                var reply = await answer;
                if (request.Oneway != true)
                {
                    await stream.WriteAsync(reply, stop);
                }
            }
        }
        catch (Exception e) when (e is IOException or OperationCanceledException)
        {
            // There is nobody left to tell.
        }
    }

    private static async Task<bool> LeavesFirstAsync(Task<VarlinkRequest?> next, Task answer)
    {
        if (await Task.WhenAny(answer, next) == answer)
        {
            return false;
        }

        return !next.IsCompletedSuccessfully || await next is null;
    }

    private async Task<VarlinkReply> AnswerAsync(string method, VarlinkCall call)
    {
        try
        {
            if (_methods.TryGetValue(method, out var run))
            {
                return new VarlinkReply(await run(call));
            }

            string name = method[..Math.Max(0, method.LastIndexOf('.'))];
            throw Interfaces.Contains(name)
                ? VarlinkException.MethodNotFound(method)
                : VarlinkException.InterfaceNotFound(name);
        }
        catch (VarlinkException e)
        {
            return e.ToReply();
        }
    }
}
