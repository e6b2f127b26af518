using System.Net.Sockets;
using System.Text.Json;
using Hotplugger.Config;
using Hotplugger.Linux;

namespace Hotplugger.Vms.Qmp;

/// <summary>Keeps one connection to a QMP socket, and says why when there is none.</summary>
internal sealed class QmpLink(string path, TimeProvider time, Action<JsonElement> onEvent, Action changed) : IDisposable
{
    private static readonly TimeSpan LongestPause = TimeSpan.FromSeconds(30);

    private readonly SocketDialer _dialer = new(path, changed);
    private (long Since, VmView View)? _pause;
    private int _drops;
    private uint _peer;
    private string? _checkedUser;
    private bool _mayHoldDevices;

    public QmpConnection? Connection { get; private set; }

    public int? ProcessId { get; private set; }

    public bool MayReceiveDescriptors { get; private set; }

    /// <summary>Null if <see cref="Connection"/> is ready for commands. Throws as its calls do.</summary>
    public async Task<VmView?> OpenAsync(string? user, CancellationToken stop)
    {
        if (Connection?.Fault is { } fault) return Drop(fault);
        if (_pause is var (since, paused) && paused.LookAgain - time.GetElapsedTime(since) is { Ticks: > 0 } rest)
            return paused with { LookAgain = rest };

        bool isNew = Connection is null;
        if (Connection is null)
        {
            // The config reader refuses these too, but a link can be made after it has looked.
            if (OwnedSockets.Objection(path) is { } objection) return VmView.Fault($"is left alone: {objection}");
            var socket = _dialer.Dial(out var error, out var pinned);
            using var file = pinned;
            if (socket is null || file is null) return Unreachable(error);
            var peer = socket.Peer();
            (_peer, ProcessId) = (peer.User, peer.Pid);
            string? redirection = SocketPath.FindRedirection(path, Files.PathOf(file), socket.BoundName(), peer);
            if ((redirection is null ? Vet(user) : VmView.Fault($"is not trusted: {redirection}", _dialer.LookAgain)) is { } distrusted)
            {
                socket.Dispose();
                return distrusted;
            }
            _dialer.Dispose();
            Connection = new QmpConnection(socket, time, onEvent, changed);
        }
        if (!isNew && user != _checkedUser && Vet(user) is not null) return Drop(new IOException("its 'user' changed"));

        if (!Connection.IsReady) await Connection.NegotiateAsync(stop);
        return Connection.IsSilent ? Silent() : null;
    }

    /// <summary>The peer has shown that it works, so an earlier bad run is forgiven.</summary>
    public void Proven() => (_drops, _mayHoldDevices) = (0, true);

    public VmView Silent() => new(VmState.Stalled, Connection is { IsReady: true }
        ? "does not answer; it may be frozen or busy, and its devices follow when it answers"
        : $"does not greet on {path}; it is frozen, or another client holds that socket; give Hotplugger a -qmp socket of its own");

    public VmView Drop(IOException fault)
    {
        Connection?.Dispose();
        Connection = null;
        var pause = Backoff.After(_drops++, LongestPause);
        var view = (fault as GarbageException ?? fault.InnerException as GarbageException) is { } garbage
            ? VmView.Fault($"sent {garbage.Message} on {path}; check that this is a -qmp socket, not -monitor or -serial")
            : Stopped();
        view = view with { State = _mayHoldDevices ? VmState.Stalled : VmState.Off, LookAgain = pause };
        _pause = (time.GetTimestamp(), view);
        return view;
    }

    public void Dispose()
    {
        _dialer.Dispose();
        Connection?.Dispose();
    }

    private VmView Stopped()
    {
        _mayHoldDevices = false;
        return new(VmState.Off, $"is not running (nothing listens on {path})");
    }

    private VmView Unreachable(SocketError error)
    {
        if (error == SocketError.AddressNotAvailable) _drops = 0;
        var view = error switch
        {
            SocketError.AddressNotAvailable or SocketError.ConnectionRefused => Stopped(),
            // Two other clients are already in line.
            SocketError.WouldBlock or SocketError.TryAgain => Silent(),
            SocketError.AccessDenied => VmView.Fault($"cannot be reached: permission denied on {path}; run as root"),
            _ => VmView.Fault($"cannot be reached on {path} ({new SocketException((int)error).Message}); check that it is a QMP socket"),
        };
        return view with { LookAgain = _dialer.LookAgain };
    }

    private VmView? Vet(string? user)
    {
        _checkedUser = user;
        var trust = PeerTrust.Judge(path, _peer, user);
        MayReceiveDescriptors = trust.MayReceiveDescriptors;
        return trust.Objection is null ? null : VmView.Fault(trust.Objection, _dialer.LookAgain);
    }
}
