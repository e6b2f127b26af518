using Hotplugger.Config;
using Hotplugger.Linux;

namespace Hotplugger.Hotkey;

/// <summary>Finds the chord in one bus's transfers. It reads the data of none but the watched interfaces' reports.</summary>
internal sealed class BusWatcher
{
    /// <summary>Of every device, as firmware can choose its protocol before a new keyboard is on the list.</summary>
    private readonly HashSet<(int Device, int Interface)> _inBootProtocol = [];

    /// <summary>The last SET_PROTOCOL to each device, until it has ended.</summary>
    private readonly Dictionary<int, (long Transfer, int Interface, bool IsBoot)> _requests = [];
    private List<KeyboardInterface> _interfaces = [];

    /// <summary>Each keyboard has its own, so that one whose reports we misread blocks no other.</summary>
    private readonly Dictionary<(int Device, byte Sender), ChordState> _states = [];

    /// <summary>That of a keyboard which has sent nothing yet.</summary>
    private ChordState _firstState;
    private byte _chord;

    /// <summary>Those that have keys, and that a guest should be reading.</summary>
    public List<(int Device, byte Endpoint)> GuestsEndpoints { get; private set; } = [];

    public void Watch(WatchList list)
    {
        _chord = list.Chord switch
        {
            Chord.CtrlCtrl => 0x11,
            Chord.ShiftShift => 0x22,
            Chord.AltAlt => 0x44,
            _ => 0x88,
        };

        var before = _interfaces;
        _interfaces =
        [
            .. list.Interfaces.Select(watched => before.Find(one => one.Watched == watched) ?? new(watched)),
        ];
        foreach (var gone in before.Except(_interfaces))
        {
            ForgetKeysOf(gone.Watched.Device);
        }

        var inGuests = _interfaces.Where(one => one.HasKeys && list.InGuests.Contains(one.Watched.Device));
        GuestsEndpoints = [.. inGuests.Select(one => (one.Watched.Device, one.Watched.Endpoint))];
    }

    /// <summary>Events were lost.</summary>
    public void Gap()
    {
        _interfaces.ForEach(one => one.Forget());
        foreach (var (keyboard, state) in _states.ToList())
        {
            _states[keyboard] = state.AfterGap();
        }

        _firstState = ChordState.AfterGap;
    }

    /// <summary>Returns whether this transfer completes the chord.</summary>
    public bool Take(UsbTransfer transfer)
    {
        if (transfer.IsControl)
        {
            FollowProtocol(transfer);
            return false;
        }

        if (!transfer.IsInterrupt || !transfer.IsEnd || Find(transfer.Device, transfer.Endpoint) is not { } source)
        {
            return false;
        }

        // Whoever was reading has stopped, so the release of what is down will not be seen.
        if (!transfer.HasSucceeded)
        {
            ForgetKeysOf(transfer.Device);
            return false;
        }

        bool isInBootProtocol = _inBootProtocol.Contains((transfer.Device, source.Watched.Number));
        return source.Take(transfer.Data, isInBootProtocol) is { } sender && Advance(transfer.Device, sender);
    }

    private bool Advance(int device, byte sender)
    {
        var parts = _interfaces.Where(one => one.Watched.Device == device).Select(one => one.DownOn(sender));
        var down = parts.Aggregate(default(Keys), (all, keys) => all.With(keys));
        var before = _states.GetValueOrDefault((device, sender), _firstState);
        var after = before.After(_chord, down);
        _states[(device, sender)] = after;
        return before == ChordState.BothWereDown && after == ChordState.AllUp;
    }

    private KeyboardInterface? Find(byte device, byte endpoint) =>
        _interfaces.Find(one => one.Watched.Device == device && one.Watched.Endpoint == endpoint);

    private void FollowProtocol(UsbTransfer transfer)
    {
        int device = transfer.Device;
        if (transfer.IsStart && transfer.Setup is [0x21, 0x0b, var protocol, _, var number, ..])
        {
            _requests[device] = (transfer.Id, number, IsBoot: protocol == 0);
        }
        else if (transfer.IsStart && transfer.Setup is [0x00, 0x09, ..])
        {
            // SET_CONFIGURATION follows each plug and each reset, after which the report protocol holds.
            _inBootProtocol.RemoveWhere(entry => entry.Device == device);
            ForgetKeysOf(device);
        }
        else if (!transfer.IsStart && _requests.TryGetValue(device, out var request) && request.Transfer == transfer.Id)
        {
            _requests.Remove(device);
            if (transfer.HasSucceeded)
            {
                SetProtocol(device, request.Interface, request.IsBoot);
            }
        }
    }

    private void SetProtocol(int device, int number, bool isBoot)
    {
        _inBootProtocol.Remove((device, number));
        if (isBoot)
        {
            _inBootProtocol.Add((device, number));
        }

        ForgetKeysOf(device);
    }

    private void ForgetKeysOf(int device)
    {
        foreach (var one in _interfaces.Where(one => one.Watched.Device == device))
        {
            one.Forget();
        }

        foreach (var (keyboard, state) in _states.Where(entry => entry.Key.Device == device).ToList())
        {
            _states[keyboard] = state == ChordState.AllUp ? state : ChordState.AfterGap;
        }
    }
}
