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
    private bool _isInString;
    private bool _isEscaped;

    /// <exception cref="GarbageException">The stream is not QMP.</exception>
    public void Feed(ReadOnlySpan<byte> bytes, Action<JsonElement> received)
    {
        int start = 0;
        for (int at = 0; at < bytes.Length; at++)
        {
            if (_depth == 0 && bytes[at] != '{')
            {
                ExpectSpace(bytes[at]);
                start = at + 1;
                continue;
            }

            Track(bytes[at]);
            if (_depth == 0)
            {
                var last = bytes[start..(at + 1)];
                var message = _partial is null ? last : Append(last);
                _partial = null;
                start = at + 1;
                received(Json.Parse(message) ?? throw new GarbageException("malformed JSON"));
            }
        }

        if (_depth > 0)
        {
            Append(bytes[start..]);
        }
    }

    private static void ExpectSpace(byte next)
    {
        if (!" \t\r\n"u8.Contains(next))
        {
            throw new GarbageException("text that is not QMP");
        }
    }

    /// <summary>Counts the braces that are outside strings.</summary>
    private void Track(byte next)
    {
        if (_isEscaped)
        {
            _isEscaped = false;
        }
        else if (_isInString)
        {
            _isEscaped = next == '\\';
            _isInString = next != '"';
        }
        else if (next == '"')
        {
            _isInString = true;
        }
        else if (next == '{')
        {
            _depth++;
        }
        else if (next == '}')
        {
            _depth--;
        }
    }

    private ReadOnlySpan<byte> Append(ReadOnlySpan<byte> bytes)
    {
        _partial ??= new();
        if (_partial.WrittenCount + bytes.Length > MaxMessage)
        {
            throw new GarbageException("a message of more than 4 MiB");
        }

        _partial.Write(bytes);
        return _partial.WrittenSpan;
    }
}
