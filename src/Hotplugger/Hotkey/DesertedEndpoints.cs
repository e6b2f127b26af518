using Hotplugger.Linux;

namespace Hotplugger.Hotkey;

/// <summary>
/// A keyboard sends nothing unless it is asked, and a guest that has crashed asks no more. This finds the endpoints
/// on which the daemon is to ask in its place, one read at a time. It looks at no transfer's data.
/// </summary>
internal sealed class DesertedEndpoints
{
    /// <summary>A guest that is only slow asks again by then, and gets the keys that the keyboard has kept for it.</summary>
    public static readonly TimeSpan Patience = TimeSpan.FromSeconds(5);

    /// <summary>For the daemon to begin a read that it was asked for, and again to end it.</summary>
    private static readonly TimeSpan AnswerLimit = TimeSpan.FromSeconds(1);

    /// <summary>Of every device, as a keyboard can be deserted before it is on the list. One that is not known counts as read.</summary>
    private readonly Dictionary<(int Device, byte Endpoint), State> _states = [];
    private readonly Dictionary<int, TimeSpan> _configured = [];

    /// <summary>Returns whether the transfer is one of the daemon's.</summary>
    public bool Take(UsbTransfer transfer, TimeSpan now)
    {
        int device = transfer.Device;
        if (transfer is { IsControl: true, IsStart: true, Setup: [0x00, 0x09, ..] })
        {
            // After SET_CONFIGURATION nobody is reading.
            _states.Keys.Where(key => key.Device == device).ToList().ForEach(key => _states.Remove(key));
            _configured[device] = now;
        }

        if (!transfer.IsInterrupt)
        {
            return false;
        }

        var before = StateOf((device, transfer.Endpoint));
        bool isOurs =
            now < before.OursUntil && (transfer.IsStart ? before.OurRead is null : transfer.Id == before.OurRead);
        var after = (transfer.IsStart, isOurs) switch
        {
            (true, true) => before with { OurRead = transfer.Id, OursUntil = now + AnswerLimit },
            (false, true) => new State(before.IsDeserted ? now : now + Patience) { IsDeserted = before.IsDeserted },
            (_, false) => before with { DueAt = now + Patience, IsDeserted = false },
        };

        // A read of the guest's that begins just as the daemon's is due passes for the daemon's. So all must have ended.
        int running = transfer.IsStart ? before.Running + 1 : Math.Max(before.Running - 1, 0);
        _states[(device, transfer.Endpoint)] = after with
        {
            Running = running,
            DueAt = running > 0 ? null : after.DueAt,
        };
        return isOurs;
    }

    /// <summary>When the daemon is next to read there. Null while somebody is reading.</summary>
    public TimeSpan? DueAt((int Device, byte Endpoint) endpoint) => StateOf(endpoint).DueAt;

    public void Asked((int Device, byte Endpoint) endpoint, TimeSpan now) =>
        _states[endpoint] = new State(now + Patience) { OursUntil = now + AnswerLimit, IsDeserted = true };

    /// <summary>Events were lost, and one of them may have been the guest's next read.</summary>
    public void Gap(TimeSpan now)
    {
        _configured.Clear();
        foreach (var (endpoint, state) in _states.ToList())
        {
            _states[endpoint] = new State(state.IsDeserted ? now + AnswerLimit : null);
        }
    }

    private State StateOf((int Device, byte Endpoint) endpoint) =>
        _states.GetValueOrDefault(endpoint)
        ?? new State(_configured.TryGetValue(endpoint.Device, out var at) ? at + Patience : null);

    private sealed record State(TimeSpan? DueAt)
    {
        /// <summary>Only the daemon has read there since it was last asked to.</summary>
        public bool IsDeserted { get; init; }

        /// <summary>The first read that starts by then is the daemon's, if it ends as soon.</summary>
        public TimeSpan OursUntil { get; init; }

        public long? OurRead { get; init; }

        /// <summary>The reads that have started and not ended, whoever's they are.</summary>
        public int Running { get; init; }
    }
}
