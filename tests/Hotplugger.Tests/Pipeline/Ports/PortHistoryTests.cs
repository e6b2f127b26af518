using Hotplugger.Pipeline;
using Hotplugger.Pipeline.Ports;

namespace Hotplugger.Tests.Pipeline.Ports;

public sealed class PortHistoryTests
{
    private PortHistory _history = new();
    private TimeSpan _now = TimeSpan.FromHours(1);

    public PortHistoryTests() => _history = _history.Arrived(Make.Device(), _now);

    [Fact]
    public void Failures_count_across_the_re_enumerations_that_they_cause_and_a_replug_forgives_them()
    {
        for (int count = 0; count < PortHistory.MaxFailures; count++)
        {
            Assert.False(_history.HasGivenUp);
            _now = _history.NotBefore > _now ? _history.NotBefore : _now;
            _history = _history.Failed("no", _now);
            Replug(after: 0.1, away: 0.1);
        }
        Assert.True(_history.HasGivenUp);

        Replug(after: 10, away: 0.1);
        Assert.Null(_history.Trouble);
    }

    [Theory]
    [InlineData(0.2, 0.2, true)]
    [InlineData(5, 0.2, false)]
    [InlineData(0.2, 5, false)]
    public void Only_leaving_at_the_attach_and_returning_at_once_is_flapping(double after, double away, bool flapping)
    {
        for (int count = 0; count < 30; count++)
        {
            _history = _history.Attached(_now);
            Replug(after, away);
        }
        Assert.Equal(flapping, _history.IsFlapping);
        Assert.Equal(flapping ? _now + TimeSpan.FromMinutes(1) : TimeSpan.Zero, _history.NotBefore);
    }

    [Fact]
    public void A_device_that_changes_its_identity_is_never_flapping_and_an_endless_loop_is_paced()
    {
        for (int change = 1; change <= 100; change++)
        {
            _history = _history.Attached(_now);
            var paced = _now + PortHistory.Pace;
            Replug(after: 0.1, away: 0.1, id: $"1234:000{change % 2}");

            Assert.Null(_history.Trouble);
            Assert.Equal(change > PortHistory.FreeAttaches ? paced : TimeSpan.Zero, _history.NotBefore);
        }
    }

    [Fact]
    public void A_loader_that_now_and_then_leaves_in_the_middle_of_its_attach_is_not_flapping()
    {
        for (int change = 1; change <= 100; change++)
        {
            if (change % 3 == 0)
            {
                _history = _history.Failed("it is gone", _now);
            }
            else
            {
                _history = _history.Attached(_now);
            }

            Replug(after: 0.1, away: 0.1, id: $"1234:000{change % 2}");
            Assert.False(_history.IsFlapping);
        }
    }

    [Fact]
    public void A_loader_that_QEMU_loses_before_the_kernel_sees_it_leave_is_not_blamed()
    {
        for (int change = 1; change <= 100; change++)
        {
            _history = _history.Attached(_now);
            _history = _history.Dropped(DeviceFault.Lost, _now);

            Replug(after: 0.1, away: 0.1, id: $"1234:000{change % 2}");
            Assert.Null(_history.Trouble);
        }
    }

    [Fact]
    public void A_device_that_fails_under_ever_new_identities_is_given_up_too()
    {
        int failures = 0;
        while (!_history.HasGivenUp && failures < 100)
        {
            _history = _history.Failed("no", _now);
            failures++;
            Replug(after: 0.1, away: 0.1, id: $"1234:{failures:x4}");
        }

        Assert.Equal(18, failures);
    }

    private void Replug(double after, double away, string id = "046d:c52b")
    {
        _now += TimeSpan.FromSeconds(after);
        _history = _history.Left(_now);
        _now += TimeSpan.FromSeconds(away);
        _history = _history.Arrived(Make.Device() with { Id = id }, _now);
    }
}
