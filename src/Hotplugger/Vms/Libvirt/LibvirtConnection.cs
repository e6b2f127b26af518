using System.Net.Sockets;

namespace Hotplugger.Vms.Libvirt;

/// <summary>Some of libvirt's numbers for what has happened to a domain.</summary>
internal enum Lifecycle
{
    Started = 2,
    Resumed = 4,
    Crashed = 8,
}

internal sealed record DomainEvent(Domain Subject, Procedure Kind, Lifecycle? Change);

/// <summary>One connection to libvirt's RPC socket.</summary>
internal sealed class LibvirtConnection : IDisposable
{
    private const int NoAuthentication = 0;
    private const int Polkit = 2;

    /// <summary>Lifecycle, device removed, device added.</summary>
    private static readonly int[] Events = [0, 15, 19];

    private static readonly Procedure[] EventProcedures =
    [
        Procedure.LifecycleEvent,
        Procedure.DeviceRemovedEvent,
        Procedure.DeviceAddedEvent,
    ];

    private readonly NetworkStream _stream;
    private readonly PendingCalls<RpcMessage> _calls = new();
    private readonly SemaphoreSlim _sending = new(1);
    private readonly Action<DomainEvent?> _changed;

    /// <param name="changed">Is given each event, or null when the connection ends.</param>
    public LibvirtConnection(Socket socket, ReadingPace pace, Action<DomainEvent?> changed)
    {
        socket.Blocking = true;
        _stream = new NetworkStream(socket, ownsSocket: true);
        _changed = changed;
        _ = ReadAsync(pace);
    }

    public IOException? Fault => _calls.Fault;

    /// <summary>Has no time limit: a libvirt that has just started answers only after it has probed QEMU.</summary>
    public async Task OpenAsync(string uri)
    {
        // Root must ask too, as this call is what exempts it from polkit.
        var reply = await CallAsync(Procedure.AuthList, new());
        var methods = reply.List(reply.Int);
        if (methods.Contains(Polkit))
        {
            await CallAsync(Procedure.AuthPolkit, new());
        }
        else if (methods.Count > 0 && !methods.Contains(NoAuthentication))
        {
            throw new LibvirtException(0, "it asks for a SASL password");
        }

        await CallAsync(Procedure.ConnectOpen, new XdrWriter().Int(1).Text(uri).Int(0));
        foreach (int id in Events)
        {
            await CallAsync(Procedure.RegisterForEvent, new XdrWriter().Int(id).Int(0));
        }

        async Task<XdrReader> CallAsync(Procedure procedure, XdrWriter arguments)
        {
            var call = Start(procedure, arguments, answeredLate: () => { });
            var answer = await call.WaitAsync(Timeout.InfiniteTimeSpan, TimeProvider.System, default);
            return answer.Result();
        }
    }

    public PendingCalls<RpcMessage>.Call Start(Procedure procedure, XdrWriter arguments, Action answeredLate)
    {
        var call = _calls.Start(answeredLate);
        _ = SendAsync(RpcMessage.Call(procedure, call.Id, arguments));
        return call;
    }

    public void Dispose() => _stream.Dispose();

    private static DomainEvent EventIn(RpcMessage message)
    {
        var subject = message.Subject();
        Lifecycle? change = message.Procedure == Procedure.LifecycleEvent ? (Lifecycle)message.Body.Int() : null;
        return new DomainEvent(subject, message.Procedure, change);
    }

    private async Task SendAsync(byte[] message)
    {
        await _sending.WaitAsync();
        try
        {
            await _stream.WriteAsync(message);
        }
        catch (Exception e) when (e is IOException or ObjectDisposedException)
        {
            End(e);
        }
        finally
        {
            _sending.Release();
        }
    }

    private async Task ReadAsync(ReadingPace pace)
    {
        try
        {
            while (true)
            {
                var message = await RpcMessage.ReadAsync(_stream);
                if (!message.IsEvent)
                {
                    _calls.Answer(message.Serial, message);
                }
                else if (EventProcedures.Contains(message.Procedure))
                {
                    _changed(EventIn(message));
                }

                await pace.AfterAsync(message.Length);
            }
        }
        catch (Exception e) when (e is IOException or ObjectDisposedException)
        {
            End(e);
        }
    }

    private void End(Exception cause)
    {
        _calls.Fail(cause as GarbageException ?? new IOException("the connection ended", cause));
        _changed(null);
    }
}
