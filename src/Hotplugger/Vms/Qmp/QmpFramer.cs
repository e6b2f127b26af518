using System.Runtime.InteropServices;
using System.Text.Json;
using Hotplugger.Config;

namespace Hotplugger.Vms.Qmp;

/// <summary>Cuts a byte stream into JSON objects. Lines cannot do that, as <c>pretty=on</c> spreads one over many.</summary>
internal sealed class QmpFramer
{
    /// <summary>Several times QEMU's longest reply, its schema.</summary>
    public const int MaxMessage = 4 * 1024 * 1024;

    private List<byte> _pending = [];
    private JsonReaderState _state = new(new JsonReaderOptions { AllowMultipleValues = true });
    private int _scanned;

    /// <exception cref="GarbageException">The stream is not QMP.</exception>
    public void Feed(ReadOnlySpan<byte> bytes, Action<JsonElement> received)
    {
        _pending.AddRange(bytes);
        while (ScanToEndOfMessage())
        {
            var message = Json.Parse(CollectionsMarshal.AsSpan(_pending)[.._scanned]);
            _pending = _pending[_scanned..];
            _scanned = 0;
            received(
                message is { ValueKind: JsonValueKind.Object } value
                    ? value
                    : throw new GarbageException("text that is not QMP")
            );
        }

        if (_pending.Count > MaxMessage)
        {
            throw new GarbageException("a message of more than 4 MiB");
        }
    }

    private bool ScanToEndOfMessage()
    {
        var reader = new Utf8JsonReader(CollectionsMarshal.AsSpan(_pending)[_scanned..], isFinalBlock: false, _state);
        bool isEnd = false;
        try
        {
            while (!isEnd && reader.Read())
            {
                isEnd = reader is { CurrentDepth: 0, TokenType: not JsonTokenType.StartObject };
            }
        }
        catch (JsonException)
        {
            throw new GarbageException("text that is not QMP");
        }

        _scanned += (int)reader.BytesConsumed;
        _state = reader.CurrentState;
        return isEnd;
    }
}
