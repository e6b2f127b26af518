using System.Buffers;
using System.Text;
using System.Text.Json;
using System.Text.Json.Serialization;
using Hotplugger.Config;

namespace Hotplugger.Control.Varlink;

/// <param name="More">The caller takes several replies.</param>
/// <param name="Oneway">The caller takes none.</param>
internal sealed record VarlinkRequest(
    string? Method = null,
    JsonElement? Parameters = null,
    bool? More = null,
    bool? Oneway = null
);

internal sealed record VarlinkReply(
    JsonElement Parameters,
    [property: JsonIgnore(Condition = JsonIgnoreCondition.WhenWritingNull)] string? Error = null,
    [property: JsonIgnore(Condition = JsonIgnoreCondition.WhenWritingDefault)] bool Continues = false
);

/// <summary>Varlink's framing: JSON objects, each ended by a zero byte.</summary>
internal sealed class VarlinkStream(Stream stream, int maxMessage)
{
    private readonly byte[] _chunk = new byte[1024];
    private Memory<byte> _unread;

    /// <summary>Null at the end of the stream.</summary>
    /// <exception cref="IOException">The peer broke the connection or the protocol.</exception>
    public async Task<T?> ReadAsync<T>(CancellationToken stop)
        where T : class
    {
        var message = new ArrayBufferWriter<byte>();
        while (await FillAsync(stop))
        {
            int end = _unread.Span.IndexOf((byte)0);
            bool isComplete = end >= 0;
            message.Write(isComplete ? _unread.Span[..end] : _unread.Span);
            _unread = isComplete ? _unread[(end + 1)..] : default;
            if (message.WrittenCount > maxMessage)
            {
                throw new IOException("the message is too long");
            }

            if (isComplete)
            {
                return Parse<T>(message.WrittenSpan);
            }
        }

        return null;
    }

    public ValueTask WriteAsync<T>(T message, CancellationToken stop)
    {
        string text = Json.Format(message, PublicJson.TypeOf<T>());
        return stream.WriteAsync(Encoding.UTF8.GetBytes(text + '\0'), stop);
    }

    private static T Parse<T>(ReadOnlySpan<byte> message)
    {
        try
        {
            return PublicJson.Read<T>(Json.Parse(message) ?? throw new JsonException());
        }
        catch (JsonException)
        {
            throw new IOException("the message is not Varlink");
        }
    }

    /// <summary>False at the end of the stream.</summary>
    private async Task<bool> FillAsync(CancellationToken stop)
    {
        if (_unread.IsEmpty)
        {
            int count = await stream.ReadAsync(_chunk, stop);
            _unread = _chunk.AsMemory(0, count);
        }

        return !_unread.IsEmpty;
    }
}
