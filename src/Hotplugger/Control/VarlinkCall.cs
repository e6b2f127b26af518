using System.Text.Json;
using System.Text.Json.Nodes;
using Hotplugger.Config;
using Hotplugger.Linux;

namespace Hotplugger.Control;

/// <summary>Each includes those before it.</summary>
internal enum Access { Read, Change, Root }

/// <summary>A client of the control socket.</summary>
internal sealed record Caller(Peer Peer, Access Access)
{
    public static Caller Of(Peer peer)
    {
        if (peer.IsRoot)
        {
            return new Caller(peer, Access.Root);
        }

        bool isMember = Accounts.GroupId(ControlSocket.Group) is { } group && peer.Groups.Contains(group);
        return new Caller(peer, isMember ? Access.Change : Access.Read);
    }
}

/// <summary>A method: who may call it, its parameters, and what it does.</summary>
internal sealed record VarlinkMethod(Access Needs, string[] Parameters, Func<VarlinkCall, Task<JsonObject>> RunAsync);

/// <summary>One request.</summary>
/// <param name="replyMore">Sends a reply that more will follow.</param>
internal sealed class VarlinkCall(JsonElement message, Peer peer, Func<JsonObject, ValueTask> replyMore, CancellationToken hungUp)
{
    public string Method => message.Member("method").Text() ?? "";

    public Peer Peer => peer;

    public bool WantsMore => message.Member("more").IsTrue();

    /// <summary>Fires when the client has gone, or the daemon stops.</summary>
    public CancellationToken HungUp => hungUp;

    public ValueTask ReplyMoreAsync(JsonObject parameters) => replyMore(parameters);

    public string Text(string name) => OptionalText(name) ?? throw VarlinkException.InvalidParameter(name);

    public string? OptionalText(string name) => Optional(name, JsonValueKind.String)?.GetString();

    public JsonObject? OptionalObject(string name) => Optional(name, JsonValueKind.Object) is { } value ? JsonObject.Create(value) : null;

    /// <summary>A mistyped parameter must not be passed over: Reset without its port resets everything.</summary>
    public void Expect(string[] names)
    {
        var parameters = message.Member("parameters");
        if (parameters.ValueKind is JsonValueKind.Undefined or JsonValueKind.Null) return;
        if (parameters.ValueKind != JsonValueKind.Object) throw VarlinkException.InvalidParameter("parameters");
        if (parameters.EnumerateObject().Select(one => one.Name).Except(names).FirstOrDefault() is { } unknown) throw VarlinkException.InvalidParameter(unknown);
    }

    private JsonElement? Optional(string name, JsonValueKind kind) => message.Member("parameters").Member(name) switch
    {
        { ValueKind: JsonValueKind.Undefined or JsonValueKind.Null } => null,
        var value => value.ValueKind == kind ? value : throw VarlinkException.InvalidParameter(name),
    };
}
