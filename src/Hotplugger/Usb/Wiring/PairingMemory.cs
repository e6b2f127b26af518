namespace Hotplugger.Usb.Wiring;

/// <summary>
/// What earlier readings have shown against the kernel's guesses. The halves of a USB 3 hub come and go one after
/// the other, so a contradiction speaks against a hub's other ports only once it has lasted. Otherwise each plug of
/// such a hub would take the devices of the neighbouring sockets out of their VMs.
/// </summary>
internal sealed class PairingMemory
{
    public static readonly TimeSpan Lasting = TimeSpan.FromSeconds(2);

    /// <summary>Hubs that had two devices on one supposed socket. That stays true after one is unplugged.</summary>
    private readonly HashSet<UsbPort> _provenWrong = [];
    private Dictionary<UsbPort, TimeSpan> _before = [];
    private Dictionary<UsbPort, TimeSpan> _contradictedSince = [];
    private TimeSpan _now;
    private int _readings;

    /// <summary>Ports with a contradiction that has yet to last. No event tells when it has.</summary>
    public List<UsbPort> Pending => [.. _contradictedSince.Keys.Where(port => !HasLasted(port))];

    /// <param name="hubs">Those that are there now.</param>
    public void BeginReading(IEnumerable<UsbPort> hubs, TimeSpan now)
    {
        _provenWrong.IntersectWith(hubs);
        _before = _contradictedSince;
        _contradictedSince = [];
        _now = now;
        _readings++;
    }

    public void Note(UsbPort port, bool bothAreOccupied)
    {
        // What the first reading finds has been so for long.
        var firstSeen = _readings == 1 ? _now - Lasting : _now;
        _contradictedSince[port] = _before.GetValueOrDefault(port, firstSeen);
        if (bothAreOccupied && HasLasted(port))
        {
            _provenWrong.Add(port.Parent);
        }
    }

    public bool IsDiscredited(UsbPort hub) =>
        _provenWrong.Contains(hub) || _contradictedSince.Keys.Any(port => port.Parent == hub && HasLasted(port));

    private bool HasLasted(UsbPort port) => _now - _contradictedSince[port] >= Lasting;
}
