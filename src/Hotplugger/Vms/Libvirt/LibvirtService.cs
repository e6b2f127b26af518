using System.Collections.Concurrent;
using System.Diagnostics.CodeAnalysis;
using System.Net.Sockets;

namespace Hotplugger.Vms.Libvirt;

/// <summary>A connection that is ready, or why there is none.</summary>
/// <param name="Problem">A sentence about libvirt, with the remedy.</param>
internal readonly record struct LibvirtAccess(LibvirtConnection? Connection, string? Problem = null, TimeSpan? LookAgain = null);

/// <summary>The host's libvirt. All its domains share one connection, which is open only while one is configured.</summary>
[SuppressMessage("Design", "CA1001", Justification = "The last VM to leave closes the connection.")]
internal sealed class LibvirtService
{
    private static readonly TimeSpan OpeningLimit = TimeSpan.FromSeconds(2), LongestPause = TimeSpan.FromSeconds(30);

    private readonly Lock _gate = new();
    private readonly List<Action<Domain?>> _listeners = [];
    private readonly SocketDialer[] _dialers;
    private readonly TimeProvider _time;
    private LibvirtConnection? _connection;
    private Task _opening = Task.CompletedTask;
    private (long Since, LibvirtAccess Access)? _pause;
    private int _failures;

    public LibvirtService(TimeProvider time, string folder = "/run/libvirt")
    {
        (_time, Folder) = (time, folder);
        // Where both exist, the second is only a proxy for the first.
        _dialers = [new($"{folder}/virtqemud-sock", SocketAppeared), new($"{folder}/libvirt-sock", SocketAppeared)];
    }

    public string Folder { get; }

    /// <summary>Which VM has each domain, as a config could name one twice: by name and by UUID.</summary>
    public ConcurrentDictionary<Guid, LibvirtVm> Owners { get; } = [];

    /// <param name="listener">Is given the domain that changed, or null if the connection did.</param>
    public void Join(Action<Domain?> listener)
    {
        lock (_gate) _listeners.Add(listener);
    }

    public void Leave(Action<Domain?> listener)
    {
        lock (_gate)
        {
            _listeners.Remove(listener);
            if (_listeners.Count > 0) return;
            foreach (var dialer in _dialers) dialer.Dispose();
            _connection?.Dispose();
            (_connection, _pause) = (null, null);
        }
    }

    public async Task<LibvirtAccess> OpenAsync(CancellationToken stop)
    {
        Task opening;
        lock (_gate)
        {
            if (Judge() is { } access) return access;
            opening = _opening;
        }
        await opening.WaitAsync(OpeningLimit, _time, stop).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        lock (_gate) return Judge() ?? new(null, "libvirt has not answered yet; if that lasts, see 'systemctl status libvirtd virtqemud'");
    }

    public void Drop(LibvirtConnection connection, IOException fault)
    {
        lock (_gate)
        {
            if (_connection == connection) Pause(fault);
        }
    }

    public void Notify(Domain? domain)
    {
        Action<Domain?>[] listeners;
        lock (_gate) listeners = [.. _listeners];
        foreach (var listener in listeners) listener(domain);
    }

    /// <summary>Null while a connection is being opened.</summary>
    private LibvirtAccess? Judge()
    {
        if (_connection is not null && _opening.IsCompleted && (_opening.Exception?.InnerException ?? _connection.Fault) is { } fault) Pause(fault);
        if (_pause is var (since, paused) && paused.LookAgain - _time.GetElapsedTime(since) is { Ticks: > 0 } rest) return paused with { LookAgain = rest };
        if (_connection is null && Dial() is { } unreachable) return unreachable;
        if (!_opening.IsCompletedSuccessfully) return null;

        foreach (var dialer in _dialers) dialer.Dispose();
        _failures = 0;
        return new(_connection);
    }

    private LibvirtAccess? Dial()
    {
        var errors = new List<SocketError>();
        foreach (var dialer in _dialers)
        {
            var socket = dialer.Dial(out var error, out var pinned);
            pinned?.Dispose();
            if (socket is null)
            {
                errors.Add(error);
                continue;
            }
            _connection = new LibvirtConnection(socket, Notify);
            _opening = _connection.OpenAsync();
            _opening.ContinueWith(_ => Notify(null), TaskScheduler.Default);
            return null;
        }
        return new(
            null,
            errors.Contains(SocketError.AccessDenied) ? "libvirt's socket denies us; run as root"
                : errors.TrueForAll(error => error == SocketError.AddressNotAvailable) ? $"libvirt is not there (no socket in {Folder}); install it, or start libvirtd or virtqemud"
                : "libvirt's socket refuses connections; start libvirtd or virtqemud",
            _dialers.Min(dialer => dialer.LookAgain));
    }

    private void Pause(Exception fault)
    {
        _connection?.Dispose();
        _connection = null;
        _pause = (_time.GetTimestamp(), new(null, fault switch
        {
            LibvirtException => $"libvirt refuses the connection ({fault.Message}); run as root, with auth_unix_rw set to polkit or none",
            GarbageException => $"libvirt's socket sent {fault.Message}; restart libvirt",
            _ => "the connection to libvirt ended; it is made again when libvirt is back",
        }, Backoff.After(_failures++, LongestPause)));
    }

    private void SocketAppeared()
    {
        lock (_gate) (_pause, _failures) = (null, 0);
        Notify(null);
    }
}
