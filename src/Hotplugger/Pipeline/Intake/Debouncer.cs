using System.Threading.Channels;
using Hotplugger.Usb;
using Hotplugger.Usb.Events;

namespace Hotplugger.Pipeline.Intake;

/// <summary>Turns the burst of events that one plug causes into one look at its port.</summary>
/// <param name="look">Is given the port, or null for the whole tree.</param>
internal sealed class Debouncer(TimeProvider time, Action<UsbPort?> look)
{
    public const int Capacity = 1024;

    /// <summary>Ends the burst of a device that sends no <c>bind</c>, as with <c>drivers_autoprobe=0</c>.</summary>
    public static readonly TimeSpan QuietPeriod = TimeSpan.FromMilliseconds(500);

    // When it is full, the event is dropped and a rescan takes its place. Null only wakes the reader.
    private readonly Channel<Uevent?> _events = Channel.CreateBounded<Uevent?>(
        new BoundedChannelOptions(Capacity) { SingleReader = true }
    );

    /// <summary>When each burst that is under way counts as over.</summary>
    private readonly Dictionary<UsbPort, TimeSpan> _bursts = [];
    private bool _hasLostEvents;

    public void Post(Uevent uevent)
    {
        if (!_events.Writer.TryWrite(uevent))
        {
            PostLoss();
        }
    }

    public void PostLoss()
    {
        Volatile.Write(ref _hasLostEvents, true);
        _events.Writer.TryWrite(null);
    }

    public async Task RunAsync(CancellationToken stop)
    {
        using var alarm = new Alarm(time, () => _events.Writer.TryWrite(null));
        while (await _events.Reader.WaitToReadAsync(stop))
        {
            for (int count = 0; count < Capacity && _events.Reader.TryRead(out var next); count++)
            {
                if (next is { } uevent)
                {
                    Take(uevent);
                }
            }

            if (Interlocked.Exchange(ref _hasLostEvents, false))
            {
                look(null);
            }

            foreach (var (port, due) in _bursts)
            {
                if (due <= time.Now())
                {
                    EndBurst(port);
                }
            }

            alarm.Set(_bursts.Count > 0 ? _bursts.Values.Min() : null);
        }
    }

    private void Take(Uevent uevent)
    {
        bool isLastOfBurst = !uevent.IsInterface && uevent.Action is UeventAction.Bind or UeventAction.Remove;
        bool isOutsideBurst = uevent.IsInterface && !_bursts.ContainsKey(uevent.Port);
        if (isLastOfBurst)
        {
            EndBurst(uevent.Port);
        }
        else if (!isOutsideBurst)
        {
            _bursts[uevent.Port] = time.Now() + QuietPeriod;
        }
        else if (uevent.Action is UeventAction.Add or UeventAction.Bind or UeventAction.Unbind)
        {
            // A driver has bound late, the device was just authorized, or a claim has ended.
            EndBurst(uevent.Port);
        }
    }

    private void EndBurst(UsbPort port)
    {
        _bursts.Remove(port);

        // A controller that comes or goes can change what every name means.
        look(port.IsRoot ? null : port);
    }
}
