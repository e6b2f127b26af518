using System.Buffers;
using System.Text.Json;
using Hotplugger.Config;

namespace Hotplugger.Vms.Qmp;

/// <summary>Cuts a byte stream into JSON objects. Lines cannot do that, as <c>pretty=on</c> spreads one over many.</summary>
internal sealed class QmpFramer
{
    /// <summary>Several times QEMU's longest reply, its schema.</summary>
    public const int MaxMessage = 4 * 1024 * 1024;

    private ArrayBufferWriter<byte>? _partial;
    private int _depth;
    private bool _inString, _escaped;

    /// <exception cref="GarbageException">The stream is not QMP.</exception>
    public void Feed(ReadOnlySpan<byte> bytes, Action<JsonElement> received)
    {
        int start = 0;
        for (int at = 0; at < bytes.Length; at++)
        {
            byte next = bytes[at];
            if (_depth == 0 && next != '{')
            {
                if (!" \t\r\n"u8.Contains(next)) throw new GarbageException("text that is not QMP");
                start = at + 1;
            }
            else if (_escaped) _escaped = false;
            else if (_inString) (_escaped, _inString) = (next == '\\', next != '"');
            else if (next == '"') _inString = true;
            else if (next == '{') _depth++;
            else if (next == '}' && --_depth == 0)
            {
                var message = _partial is null ? bytes[start..(at + 1)] : Append(bytes[start..(at + 1)]);
                (_partial, start) = (null, at + 1);
                received(Json.Parse(message) ?? throw new GarbageException("malformed JSON"));
            }
        }
        if (_depth > 0) Append(bytes[start..]);
    }

    private ReadOnlySpan<byte> Append(ReadOnlySpan<byte> bytes)
    {
        _partial ??= new();
        if (_partial.WrittenCount + bytes.Length > MaxMessage) throw new GarbageException("a message of more than 4 MiB");
        _partial.Write(bytes);
        return _partial.WrittenSpan;
    }
}
