using Hotplugger.Pipeline.Ports;

namespace Hotplugger.Tests.Pipeline.Ports;

public sealed class ReconnectsTests
{
    private Reconnects _reconnects = new();
    private TimeSpan _now = TimeSpan.FromHours(1);

    public ReconnectsTests() => _reconnects = _reconnects.Arrived(Make.Device(), _now);

    [Theory]
    [InlineData(0.1, 1, true)]
    [InlineData(1.5, 5, true)]
    [InlineData(10, 1, false)]
    [InlineData(0.1, 60, false)]
    public void Leaving_just_after_the_driver_and_coming_back_twice_is_our_doing(double after, double away, bool isOurs)
    {
        Cycle(after, away);
        Assert.False(_reconnects.LeavesWithItsDriver);

        Cycle(after, away);
        Assert.Equal(isOurs, _reconnects.LeavesWithItsDriver);

        _reconnects = _reconnects.Arrived(Make.Device() with { Serial = "another" }, _now);
        Assert.False(_reconnects.LeavesWithItsDriver);
    }

    [Fact]
    public void Returns_count_for_ten_minutes_and_not_those_with_a_hub()
    {
        Cycle(after: 60, away: 1);
        Cycle(after: 60, away: 1);
        _reconnects = _reconnects.Left(_now);
        _reconnects = _reconnects.WithoutLeaving();
        _reconnects = _reconnects.Arrived(Make.Device(), _now);

        Assert.Equal(2, _reconnects.CountLately(_now));
        Assert.Equal(1, _reconnects.CountLately(_now + TimeSpan.FromMinutes(9.5)));
        Assert.Equal(0, _reconnects.CountLately(_now + TimeSpan.FromMinutes(10)));
    }

    private void Cycle(double after, double away)
    {
        _reconnects = _reconnects.DriversRemoved(_now);
        _now += TimeSpan.FromSeconds(after);
        _reconnects = _reconnects.Left(_now);
        _now += TimeSpan.FromSeconds(away);
        _reconnects = _reconnects.Arrived(Make.Device(), _now);
    }
}
