using System.Text.Json;
using Hotplugger.Linux;

namespace Hotplugger.Control.Varlink;

/// <summary>Each includes those before it.</summary>
internal enum Access
{
    Read,
    Change,
    Root,
}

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

/// <summary>One request.</summary>
/// <param name="hungUp">Fires when the client has gone, or the daemon stops.</param>
internal sealed class VarlinkCall(VarlinkRequest request, Caller caller, VarlinkStream stream, CancellationToken hungUp)
{
    public Caller Caller => caller;

    public bool WantsMore => request.More == true;

    public CancellationToken HungUp => hungUp;

    /// <summary>Sends a reply that more will follow.</summary>
    public ValueTask ReplyMoreAsync<T>(T reply) =>
        stream.WriteAsync(new VarlinkReply(PublicJson.ToElement(reply), Continues: true), hungUp);

    /// <exception cref="VarlinkException">One is unknown, missing or of another type.</exception>
    public T Parameters<T>()
    {
        var given = request.Parameters ?? PublicJson.ToElement(new NoParameters());
        if (given.ValueKind != JsonValueKind.Object)
        {
            throw VarlinkException.InvalidParameter("parameters");
        }

        // A mistyped parameter must not be passed over: Reset without its port resets everything.
        var known = PublicJson.TypeOf<T>().Properties;
        List<string> names = [.. given.EnumerateObject().Select(member => member.Name)];
        var unknown = names.Except(known.Select(property => property.Name));
        var missing = known.Where(property => property.IsRequired).Select(property => property.Name).Except(names);
        if (unknown.Concat(missing).FirstOrDefault() is { } name)
        {
            throw VarlinkException.InvalidParameter(name);
        }

        try
        {
            return PublicJson.Read<T>(given);
        }
        catch (JsonException e)
        {
            // The path is "$.port", or "$.ports[1]".
            throw VarlinkException.InvalidParameter(e.Path?.Split('.', '[').ElementAtOrDefault(1) ?? "parameters");
        }
    }
}
