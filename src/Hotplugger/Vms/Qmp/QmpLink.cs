using System.Net.Sockets;
using System.Text.Json;
using Hotplugger.Config.Parsing;
using Hotplugger.Linux;

namespace Hotplugger.Vms.Qmp;

/// <summary>Keeps one connection to a QMP socket, and says why when there is none.</summary>
internal sealed class QmpLink(string path, TimeProvider time, Action<JsonElement> onEvent, Action changed) : IDisposable
{
    private readonly SocketDialer _dialer = new(path, changed);
    private readonly ReconnectPause _pause = new(time);
    private VmView? _dropped;
    private Peer? _peer;
    private string? _checkedUser;
    private bool _mayHoldDevices;

    public QmpConnection? Connection { get; private set; }

    /// <summary>Of the last connection.</summary>
    public Peer? Peer => _peer;

    public bool MayReceiveDescriptors { get; private set; }

    /// <summary>Null if <see cref="Connection"/> is ready for commands. Throws as its calls do.</summary>
    public async Task<VmView?> OpenAsync(string? user, CancellationToken stop)
    {
        if (Connection?.Fault is { } fault)
        {
            return Drop(fault);
        }

        if (_dropped is not null && _pause.Rest is { } rest)
        {
            return _dropped with { LookAgain = rest };
        }

        if (Connection is null && Connect(user) is { } unreachable)
        {
            return unreachable;
        }

        if (user != _checkedUser && Distrust(user) is not null)
        {
            return Drop(new IOException("its 'user' changed"));
        }

        if (Connection is { IsReady: false })
        {
            await Connection.NegotiateAsync(stop);
        }

        return Connection is { IsSilent: false } ? null : Silent();
    }

    /// <summary>The peer has shown that it works, so an earlier bad run is forgiven.</summary>
    public void Proven()
    {
        _pause.Forgive();
        _mayHoldDevices = true;
    }

    public VmView Silent()
    {
        if (Connection is { IsReady: true })
        {
            return VmView.Silent("does not answer; it may be frozen or busy, and its devices follow when it answers");
        }

        return VmView.Silent(
            $"does not greet on {path}; it is frozen, or another client holds that socket; give Hotplugger a -qmp socket of its own"
        );
    }

    public VmView Drop(IOException fault)
    {
        Connection?.Dispose();
        Connection = null;
        var garbage = fault as GarbageException ?? fault.InnerException as GarbageException;
        var view = garbage is null
            ? Stopped()
            : VmView.Fault(
                $"sent {garbage.Message} on {path}; check that this is a -qmp socket, not -monitor or -serial"
            );
        var readiness = _mayHoldDevices ? new Readiness.Silent($"{view.Readiness.Why}") : view.Readiness;
        _dropped = new VmView(readiness, _pause.Start());
        return _dropped;
    }

    public void Dispose()
    {
        _dialer.Dispose();
        Connection?.Dispose();
    }

    /// <summary>Null if it has connected.</summary>
    private VmView? Connect(string? user)
    {
        // The config reader refuses these too, but a link can be made after it has looked.
        if (OwnedSockets.Objection(path) is { } objection)
        {
            return VmView.Fault($"is left alone: {objection}");
        }

        if (_dialer.Dial(out var error) is not { } dialed)
        {
            return Unreachable(error);
        }

        using var file = dialed.File;
        _peer = dialed.Socket.Peer();
        string? redirection = SocketPath.FindRedirection(path, Files.PathOf(file), dialed.Socket.BoundName(), _peer);
        if ((redirection ?? Distrust(user)) is { } distrust)
        {
            dialed.Socket.Dispose();
            return VmView.Fault($"is not trusted: {distrust}", _dialer.LookAgain);
        }

        _dialer.Dispose();
        Connection = new QmpConnection(dialed.Socket, time, onEvent, changed);
        return null;
    }

    private VmView Stopped()
    {
        _mayHoldDevices = false;
        return VmView.Gone($"is not running (nothing listens on {path})");
    }

    private VmView Unreachable(SocketError error)
    {
        if (error == SocketError.AddressNotAvailable)
        {
            _pause.Forgive();
        }

        var view = error switch
        {
            SocketError.AddressNotAvailable or SocketError.ConnectionRefused => Stopped(),

            // Two other clients are already in line.
            SocketError.WouldBlock or SocketError.TryAgain => Silent(),
            SocketError.AccessDenied => VmView.Fault($"cannot be reached: permission denied on {path}; run as root"),
            _ => VmView.Fault(
                $"cannot be reached on {path} ({new SocketException((int)error).Message}); check that it is a QMP socket"
            ),
        };
        return view with { LookAgain = _dialer.LookAgain };
    }

    private string? Distrust(string? user)
    {
        _checkedUser = user;
        var trust = _peer is null ? default : PeerTrust.Judge(path, _peer.User, user);
        MayReceiveDescriptors = trust.MayReceiveDescriptors;
        return trust.Objection;
    }
}
