using Hotplugger.Usb;

namespace Hotplugger.Pipeline.Records;

/// <summary>How often the device on one port has left and come back, and whether we made it do so.</summary>
internal sealed class Reconnects
{
    public static readonly TimeSpan Lately = TimeSpan.FromMinutes(10);

    /// <summary>A pad can take a second or two to miss its driver.</summary>
    private static readonly TimeSpan LongestReaction = TimeSpan.FromSeconds(2);

    private static readonly TimeSpan LongestAbsence = TimeSpan.FromSeconds(10);

    private readonly Queue<TimeSpan> _returns = [];
    private string _identity = "";
    private TimeSpan? _driversRemovedAt;
    private TimeSpan? _leftAt;
    private int _returnsThatWeCaused;

    /// <summary>Once it is so, it stays so until another device comes.</summary>
    public bool LeavesWithItsDriver => OddDevices.LeavesWithItsDriver(_returnsThatWeCaused);

    public int CountLately(TimeSpan now) => _returns.Count(time => now - time < Lately);

    public void DriversRemoved(TimeSpan now) => _driversRemovedAt = now;

    public void Left(TimeSpan now) => _leftAt = now;

    /// <summary>It left with its hub, as behind a KVM switch, or in a sleep, so its return is no reconnect.</summary>
    public void ForgetLeaving() => _leftAt = null;

    public void Arrived(UsbDevice device, TimeSpan now)
    {
        string identity = $"{device.Identity} {device.Serial}";
        if (identity != _identity)
        {
            _identity = identity;
            _returns.Clear();
            _returnsThatWeCaused = 0;
        }
        else if (now - _leftAt < LongestAbsence)
        {
            CountReturn(now);
        }
        _driversRemovedAt = null;
    }

    private void CountReturn(TimeSpan now)
    {
        bool wasKnown = LeavesWithItsDriver;
        if (_leftAt - _driversRemovedAt < LongestReaction)
        {
            _returnsThatWeCaused++;
        }
        else if (!wasKnown)
        {
            _returnsThatWeCaused = 0;
        }

        _returns.Enqueue(now);
        while (now - _returns.Peek() >= Lately)
        {
            _returns.Dequeue();
        }
        if (LeavesWithItsDriver && !wasKnown)
        {
            // Those were our doing.
            _returns.Clear();
        }
    }
}
