using System.Buffers;
using System.Net.Sockets;
using System.Runtime.InteropServices;
using System.Text.Json;
using System.Text.Json.Nodes;
using Hotplugger.Config;
using Hotplugger.Linux;
using Hotplugger.Usb;

namespace Hotplugger.Vms.Qmp;

internal readonly record struct QmpReply(JsonElement Message)
{
    public JsonElement Value => Message.Member("return");

    public string? ErrorClass => Message.Member("error").Member("class").Text();

    /// <summary>QEMU's words, or null on success.</summary>
    public string? Error =>
        Value.Exists() ? null : PlainText.OfError(Message.Member("error").Member("desc").Text() ?? "no reason given");
}

/// <summary>
/// One QMP connection. Calls throw <see cref="TimeoutException"/> while QEMU is silent, and
/// <see cref="IOException"/> once the connection has ended.
/// </summary>
internal sealed class QmpConnection : IDisposable
{
    /// <summary>QEMU greets at once unless it is frozen or serving another client.</summary>
    public static readonly TimeSpan GreetingLimit = TimeSpan.FromSeconds(2);

    /// <summary>A command can take as long as a USB reset.</summary>
    public static readonly TimeSpan ReplyLimit = TimeSpan.FromSeconds(10);

    private readonly Socket _socket;
    private readonly TimeProvider _time;
    private readonly Action<JsonElement> _onEvent;
    private readonly Action _changed;
    private readonly PendingCalls<JsonElement> _calls = new();
    private readonly PendingCalls<JsonElement>.Call _greeting;
    private readonly SemaphoreSlim _turn = new(1);
    private PendingCalls<JsonElement>.Call _last;

    /// <param name="changed">Called when the connection ends, or QEMU answers after a silence.</param>
    public QmpConnection(Socket socket, TimeProvider time, Action<JsonElement> onEvent, Action changed)
    {
        _socket = socket;
        _time = time;
        _onEvent = onEvent;
        _changed = changed;
        _greeting = _calls.Start(changed);
        _last = _greeting;
        _ = ReadAsync();
    }

    public bool IsReady { get; private set; }

    public bool IsSilent => _last.IsOverdue;

    public IOException? Fault => _calls.Fault;

    public async Task NegotiateAsync(CancellationToken stop)
    {
        if (IsSilent)
        {
            throw new TimeoutException();
        }

        var greeting = await _greeting.WaitAsync(GreetingLimit, _time, stop);
        if (!greeting.Member("QMP").Exists())
        {
            throw new GarbageException("no QMP greeting");
        }
        // An error only means that an earlier try got through after its time limit.
        await ExecuteAsync("qmp_capabilities", null, stop);
        IsReady = true;
    }

    public Task<QmpReply> ExecuteAsync(string command, JsonObject? arguments, CancellationToken stop) =>
        ExecuteAsync(command, arguments, null, stop);

    public async Task<QmpReply> ExecuteAsync(
        string command,
        JsonObject? arguments,
        SafeHandle? descriptor,
        CancellationToken stop
    )
    {
        await _turn.WaitAsync(stop);
        try
        {
            // Nothing queues up behind an unanswered command, to be run who knows when.
            if (IsSilent)
            {
                throw new TimeoutException();
            }

            var call = _calls.Start(_changed);
            _last = call;
            _ = SendAsync(Encode(command, arguments, call.Id), descriptor);
            return new QmpReply(await call.WaitAsync(ReplyLimit, _time, stop));
        }
        finally
        {
            _turn.Release();
        }
    }

    public async Task<QmpReply> AddDeviceAsync(JsonObject arguments, CancellationToken stop)
    {
        // QEMU frees the id and the boot index of a device a moment after it was deleted, at the latest at a failed add.
        var reply = await ExecuteAsync("device_add", arguments, stop);
        bool isTooEarly = reply.Error is { } error && (error.Contains("bootindex") || error.Contains("Duplicate"));
        return isTooEarly ? await ExecuteAsync("device_add", arguments, stop) : reply;
    }

    public void Dispose() => _socket.Dispose();

    /// <summary>QEMU makes a system call for each byte, so none is sent that it can do without.</summary>
    private static ReadOnlyMemory<byte> Encode(string command, JsonObject? arguments, int id)
    {
        var buffer = new ArrayBufferWriter<byte>();
        using (var json = new Utf8JsonWriter(buffer))
        {
            json.WriteStartObject();
            json.WriteString("execute", command);
            if (arguments is not null)
            {
                json.WritePropertyName("arguments");
                arguments.WriteTo(json);
            }

            json.WriteNumber("id", id);
            json.WriteEndObject();
        }

        buffer.Write("\n"u8);
        return buffer.WrittenMemory;
    }

    private async Task SendAsync(ReadOnlyMemory<byte> request, SafeHandle? descriptor)
    {
        try
        {
            int sent = descriptor is null ? 0 : _socket.SendWithDescriptor(request.Span, descriptor);
            while (sent < request.Length)
            {
                sent += await _socket.SendAsync(request[sent..]);
            }
        }
        catch (Exception e) when (e is IOException or SocketException or ObjectDisposedException)
        {
            End(new IOException("the connection ended", e));
        }
    }

    private async Task ReadAsync()
    {
        var framer = new QmpFramer();
        byte[] buffer = new byte[2048];
        try
        {
            while (await _socket.ReceiveAsync(buffer.AsMemory()) is > 0 and var count)
            {
                framer.Feed(buffer.AsSpan(0, count), Dispatch);
            }

            End(new IOException("the connection ended"));
        }
        catch (Exception e) when (e is GarbageException or SocketException or ObjectDisposedException)
        {
            End(e as GarbageException ?? new IOException("the connection ended", e));
        }
    }

    private void End(IOException fault)
    {
        _calls.Fail(fault);
        _changed();
    }

    private void Dispatch(JsonElement message)
    {
        if (message.Member("event").Exists())
        {
            _onEvent(message);
        }
        else if (message.Member("QMP").Exists())
        {
            _calls.Answer(_greeting.Id, message);
        }
        else if (message.Member("return").Exists() || message.Member("error").Exists())
        {
            // The reply to a command that QEMU could not parse has no id. One whose id is no number
            // is for the client before us, who gave up waiting.
            var id = message.Member("id");
            if (!id.Exists() || id.Number() is not null)
            {
                _calls.Answer(id.Number(), message);
            }
        }
        else
        {
            throw new GarbageException("JSON that is not QMP");
        }
    }
}
