using System.Buffers;
using System.Text;
using System.Text.Json;
using System.Text.Json.Nodes;
using Hotplugger.Config;
using Hotplugger.Pipeline;

namespace Hotplugger.Control;

internal static class ControlSocket
{
    public const string Folder = "/run/hotplugger";
    public const string Interface = "io.hotplugger.Daemon";
    public const string Path = $"{Folder}/{Interface}";
    public const string Group = "hotplugger";
}

/// <summary>An error reply.</summary>
internal sealed class VarlinkException(string error, string? key = null, string? value = null) : RefusedException(value ?? error)
{
    public const string Service = "org.varlink.service";
    public const string PermissionDenied = $"{Service}.PermissionDenied";
    public const string InvalidPort = $"{ControlSocket.Interface}.InvalidPort";

    public string Error => error;

    public static VarlinkException Failed(string reason) => new($"{ControlSocket.Interface}.Failed", "reason", reason);

    public static VarlinkException InvalidParameter(string name) => new($"{Service}.InvalidParameter", "parameter", name);

    public JsonObject ToJson() => new() { ["error"] = error, ["parameters"] = key is null ? new JsonObject() : new JsonObject { [key] = value } };
}

/// <summary>Varlink's framing: JSON objects, each ended by a zero byte.</summary>
internal sealed class VarlinkStream(Stream stream, int maxMessage)
{
    private readonly byte[] _chunk = new byte[1024];
    private Memory<byte> _unread;

    /// <summary>Null at the end of the stream.</summary>
    /// <exception cref="IOException">The peer broke the connection or the protocol.</exception>
    public async Task<JsonElement?> ReadAsync(CancellationToken stop)
    {
        var message = new ArrayBufferWriter<byte>();
        while (true)
        {
            if (_unread.IsEmpty && (_unread = _chunk.AsMemory(0, await stream.ReadAsync(_chunk, stop))).IsEmpty) return null;
            int end = _unread.Span.IndexOf((byte)0);
            message.Write(_unread.Span[..(end < 0 ? _unread.Length : end)]);
            _unread = end < 0 ? default : _unread[(end + 1)..];
            if (message.WrittenCount > maxMessage) throw new IOException("the message is too long");
            if (end >= 0) return Json.Parse(message.WrittenSpan) is { ValueKind: JsonValueKind.Object } json ? json : throw new IOException("the message is no JSON object");
        }
    }

    public ValueTask WriteAsync(JsonObject message, CancellationToken stop) => stream.WriteAsync(Encoding.UTF8.GetBytes(Json.Format(message) + '\0'), stop);
}
