using System.Threading.Channels;
using Hotplugger.Usb;

namespace Hotplugger.Pipeline;

/// <summary>Turns the burst of events that one plug causes into one look at its port.</summary>
/// <param name="look">Is given the port, or null for the whole tree.</param>
internal sealed class Debouncer(TimeProvider time, Func<UsbPort?, ValueTask> look)
{
    /// <summary>Ends the burst of a device that sends no <c>bind</c>, as with <c>drivers_autoprobe=0</c>.</summary>
    public static readonly TimeSpan QuietPeriod = TimeSpan.FromMilliseconds(500);

    public const int Capacity = 1024;

    // When it is full, the event is dropped and a rescan takes its place. Null only wakes the reader.
    private readonly Channel<Uevent?> _events = Channel.CreateBounded<Uevent?>(new BoundedChannelOptions(Capacity) { SingleReader = true });
    private readonly Dictionary<UsbPort, TimeSpan> _bursts = [];
    private bool _lost;

    public void Post(Uevent uevent)
    {
        if (!_events.Writer.TryWrite(uevent)) PostLoss();
    }

    public void PostLoss()
    {
        Volatile.Write(ref _lost, true);
        _events.Writer.TryWrite(null);
    }

    public async Task RunAsync(CancellationToken stop)
    {
        using var alarm = new Alarm(time, () => _events.Writer.TryWrite(null));
        while (await _events.Reader.WaitToReadAsync(stop))
        {
            for (int count = 0; count < Capacity && _events.Reader.TryRead(out var next); count++)
            {
                if (next is { } uevent && EndsBurst(uevent)) await EndAsync(uevent.Port);
            }
            if (Interlocked.Exchange(ref _lost, false)) await look(null);
            foreach (var (port, due) in _bursts)
            {
                if (due <= time.Now()) await EndAsync(port);
            }
            alarm.Set(_bursts.Count > 0 ? _bursts.Values.Min() : null);
        }
    }

    private bool EndsBurst(Uevent uevent)
    {
        if (!uevent.IsInterface && uevent.Action is UeventAction.Bind or UeventAction.Remove) return true;
        // Outside a burst, this is a driver that binds late, a device that was just authorized, or a claim that has ended.
        if (uevent.IsInterface && !_bursts.ContainsKey(uevent.Port)) return uevent.Action is UeventAction.Add or UeventAction.Bind or UeventAction.Unbind;
        _bursts[uevent.Port] = time.Now() + QuietPeriod;
        return false;
    }

    private ValueTask EndAsync(UsbPort port)
    {
        _bursts.Remove(port);
        // A controller that comes or goes can change what every name means.
        return look(port.IsRoot ? null : port);
    }
}
