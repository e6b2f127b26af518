using Hotplugger.Usb;

namespace Hotplugger.Tests.Usb;

public sealed class GuestTrafficTests
{
    private readonly GuestTraffic _traffic = new();

    [Fact]
    public void Our_own_reads_stop_none_also_if_one_has_yet_to_be_counted() =>
        Assert.Equal([true, true, true, true], [MayRead(40, 0), MayRead(40, 0), MayRead(42, 0.2), MayRead(43, 0.2)]);

    [Fact]
    public void A_transfer_of_the_guests_stops_the_reads_until_it_has_been_quiet_again()
    {
        Assert.True(MayRead(40, 0));

        Assert.False(MayRead(42, 0.2));
        Assert.False(MayRead(42, 1));
        Assert.False(MayRead(43, 3));
        Assert.False(MayRead(43, 4));

        Assert.True(MayRead(43, 8));
    }

    [Fact]
    public void What_a_guest_did_before_it_crashed_delays_no_read()
    {
        Assert.True(MayRead(40, 0));

        Assert.True(MayRead(9000, 60));
    }

    private bool MayRead(long transfers, double second) => _traffic.MayRead(transfers, TimeSpan.FromSeconds(second));
}
