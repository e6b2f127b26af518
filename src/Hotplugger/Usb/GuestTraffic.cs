namespace Hotplugger.Usb;

/// <summary>
/// Tells by a device's count of transfers whether its guest has come back since the last read in its place. The hotkey's
/// reader learns that a moment too late. A read behind the guest's would take its next key, and an emulated xHCI loses
/// the guest's read when the one behind it is cancelled.
/// </summary>
internal sealed class GuestTraffic
{
    /// <summary>Reads that are closer than this follow each other. A count that is older says nothing of the present.</summary>
    private static readonly TimeSpan Recent = TimeSpan.FromSeconds(3);

    private readonly Lock _gate = new();
    private long _explained;
    private TimeSpan _countHoldsUntil;
    private TimeSpan _guestHasItUntil;

    /// <summary>If so, the read is counted.</summary>
    public bool MayRead(long transfers, TimeSpan now)
    {
        lock (_gate)
        {
            if (now >= _countHoldsUntil)
            {
                _explained = transfers;
            }
            else if (transfers > _explained)
            {
                _explained = transfers;
                _guestHasItUntil = now + Recent;
            }

            _countHoldsUntil = now + Recent;
            if (now < _guestHasItUntil)
            {
                return false;
            }

            _explained++;
            return true;
        }
    }
}
