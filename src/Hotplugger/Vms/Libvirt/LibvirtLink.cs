using System.Net.Sockets;
using Hotplugger.Linux;

namespace Hotplugger.Vms.Libvirt;

/// <summary>A connection that is ready, or why there is none.</summary>
/// <param name="Problem">A sentence about libvirt, with the remedy.</param>
internal sealed record LibvirtAccess(LibvirtConnection? Connection, string? Problem = null, TimeSpan? LookAgain = null)
{
    /// <summary>It is a session that does not run, which is how sessions mostly are.</summary>
    public bool IsResting { get; init; }
}

/// <summary>
/// Keeps one domain's connection to libvirt, and says why when there is none. Domains share no connection,
/// because libvirt works on only five calls of a client at a time, and a call to a frozen domain never ends.
/// </summary>
internal sealed class LibvirtLink : IDisposable
{
    private static readonly TimeSpan OpeningLimit = TimeSpan.FromSeconds(2);

    private readonly LibvirtPlace _place;
    private readonly TimeProvider _time;
    private readonly Action<DomainEvent?> _changed;
    private readonly List<SocketDialer> _dialers;
    private readonly ReconnectPause _pause;
    private readonly ReadingPace _pace;
    private LibvirtConnection? _connection;
    private Task _opening = Task.CompletedTask;
    private string? _whyDropped;
    private bool _hasSessionEnded;
    private volatile bool _hasNewSocket;

    /// <param name="changed">Is given each event, or null if the connection has changed.</param>
    public LibvirtLink(LibvirtPlace place, TimeProvider time, Action<DomainEvent?> changed)
    {
        _place = place;
        _time = time;
        _changed = changed;
        _dialers = [.. place.Sockets.Select(path => new SocketDialer(path, SocketAppeared))];
        _pause = new ReconnectPause(time);
        _pace = new ReadingPace(time);
    }

    public async Task<LibvirtAccess> OpenAsync(CancellationToken stop)
    {
        if (_hasNewSocket)
        {
            _hasNewSocket = false;
            _pause.Forgive();
        }

        if (_connection is null && _pause.Rest is { } rest)
        {
            return new(null, _whyDropped, rest) { IsResting = _hasSessionEnded };
        }

        if (_connection is null && Dial() is { } unreachable)
        {
            return unreachable;
        }

        await _opening.WaitAsync(OpeningLimit, _time, stop).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        if (!_opening.IsCompleted)
        {
            return new(null, "libvirt has not answered yet; if that lasts, see 'systemctl status libvirtd virtqemud'");
        }

        if ((_opening.Exception?.InnerException ?? _connection?.Fault) is { } fault)
        {
            return Drop(fault);
        }

        _dialers.ForEach(dialer => dialer.Dispose());
        return new(_connection);
    }

    /// <summary>libvirt has shown that it works, so an earlier bad run is forgiven.</summary>
    public void Proven() => _pause.Forgive();

    public LibvirtAccess Drop(Exception fault)
    {
        _connection?.Dispose();
        _connection = null;
        _whyDropped = fault switch
        {
            LibvirtException when fault.Message.Contains("/proc/") =>
                $"libvirt may not look at our process ({fault.Message}), as under SELinux; 'ausearch -m avc -c rpc-virtqemud' shows the rule that is missing",
            LibvirtException =>
                $"libvirt refuses the connection ({fault.Message}); run as root, with auth_unix_rw set to polkit or none",
            GarbageException => $"libvirt's socket sent {fault.Message}; restart libvirt",
            _ when !_opening.IsCompletedSuccessfully && File.Exists("/sys/fs/selinux/enforce") =>
                "libvirt closed the connection at once; if it does that each time, SELinux may keep it from looking at our process, which 'ausearch -m avc' shows",
            _ => "the connection to libvirt ended; it is made again when libvirt is back",
        };
        _hasSessionEnded = _place.SessionUser is not null && fault is not (LibvirtException or GarbageException);
        return new(null, _whyDropped, _pause.Start()) { IsResting = _hasSessionEnded };
    }

    public void Dispose()
    {
        _dialers.ForEach(dialer => dialer.Dispose());
        _connection?.Dispose();
    }

    /// <summary>Null if it has connected.</summary>
    private LibvirtAccess? Dial()
    {
        var errors = new List<SocketError>();
        foreach (var dialer in _dialers)
        {
            if (dialer.Dial(out var error) is { } dialed)
            {
                dialed.File.Dispose();
                return Adopt(dialed.Socket, dialer.LookAgain);
            }

            errors.Add(error);
        }

        var lookAgain = _dialers.Min(dialer => dialer.LookAgain);
        if (_place.SessionUser is not null && !errors.Contains(SocketError.AccessDenied))
        {
            return new(null, $"no libvirt session listens {_place.Where}", lookAgain) { IsResting = true };
        }

        return new(null, Explain(errors), lookAgain);
    }

    /// <summary>Null if the peer is the one that is meant.</summary>
    private LibvirtAccess? Adopt(Socket socket, TimeSpan? lookAgain)
    {
        // With a link, whoever may write to the socket's folder could have us speak, as root, to any socket.
        uint peer = socket.Peer().User;
        uint? expected = _place.SessionUser ?? (_place.OwnSocket is null ? null : 0);
        if (expected is not null && peer != expected)
        {
            socket.Dispose();
            string owner = _place.SessionUser is null ? "root" : "the session's user";
            return new(null, $"uid {peer} listens {_place.Where}, not {owner}; remove that socket", lookAgain);
        }

        _connection = new LibvirtConnection(socket, _pace, _changed);
        _opening = _connection.OpenAsync(_place.Uri);
        _opening.ContinueWith(_ => _changed(null), TaskScheduler.Default);
        return null;
    }

    private string Explain(List<SocketError> errors)
    {
        if (errors.Contains(SocketError.AccessDenied))
        {
            return "libvirt's socket denies us; run as root";
        }

        if (errors.TrueForAll(error => error == SocketError.AddressNotAvailable))
        {
            return $"libvirt is not there (no socket {_place.Where}); install it, start libvirtd or virtqemud, or set 'libvirt_socket' to where it listens";
        }

        return "libvirt's socket refuses connections; start libvirtd or virtqemud";
    }

    private void SocketAppeared()
    {
        _hasNewSocket = true;
        _changed(null);
    }
}
