using Hotplugger.Usb;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline;

/// <summary>Ports to look at again because they are in a state whose end sends no event.</summary>
internal sealed class Revisits(TimeProvider time)
{
    private readonly Dictionary<UsbPort, (TimeSpan? Due, int Tries)> _ports = [];

    public TimeSpan? Next => _ports.Values.Min(entry => entry.Due);

    /// <summary>Returns how many looks in a row have asked for another.</summary>
    public int Add(UsbPort port)
    {
        var (due, tries) = _ports.GetValueOrDefault(port);
        if (due is not null) return 0;
        _ports[port] = (time.Now() + Backoff.After(tries), tries + 1);
        return tries;
    }

    public void RunDue(Action<UsbPort> look)
    {
        foreach (var (port, (_, tries)) in _ports.Where(entry => entry.Value.Due <= time.Now()).ToList())
        {
            _ports[port] = (null, tries);
            look(port);
            if (_ports[port].Due is null) _ports.Remove(port);
        }
    }
}
