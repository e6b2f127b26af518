using Hotplugger.Usb;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline.Intake;

/// <summary>Ports to look at again because they are in a state whose end sends no event. The pauses grow while that lasts.</summary>
internal sealed class RetrySchedule(TimeProvider time)
{
    private readonly Dictionary<UsbPort, TimeSpan> _due = [];
    private readonly Dictionary<UsbPort, (int Count, TimeSpan Last)> _tries = [];

    public TimeSpan? Next => _due.Count > 0 ? _due.Values.Min() : null;

    /// <summary>Returns how many retries in a row came before this one, or 0 if one is already due.</summary>
    public int Add(UsbPort port)
    {
        if (_due.ContainsKey(port))
        {
            return 0;
        }

        var (count, last) = _tries.GetValueOrDefault(port);
        int inARow = time.Now() - last < Backoff.Poll ? count : 0;
        _due[port] = time.Now() + Backoff.After(inARow);
        _tries[port] = (inARow + 1, _due[port]);
        return inARow;
    }

    public List<UsbPort> TakeDue()
    {
        List<UsbPort> ports = [.. _due.Keys.Where(port => _due[port] <= time.Now())];
        ports.ForEach(port => _due.Remove(port));
        return ports;
    }
}
