using Hotplugger.Pipeline;
using Hotplugger.Pipeline.Health;
using Hotplugger.Usb.Drivers;

namespace Hotplugger.Tests.Pipeline.Health;

/// <summary>Seeded runs of looks, each held to what must be so whatever came before.</summary>
public sealed class DeviceHealthTests
{
    private const int Runs = 3000;
    private const int LooksPerRun = 25;

    [Fact]
    public void Nothing_that_a_guest_does_loses_its_device() =>
        Assert.All(Steps(ByGuest), step => Assert.IsNotType<DeviceHealth.Lost>(step.After));

    [Fact]
    public void A_device_is_claimed_only_at_its_attach_or_after_a_whole_pause_in_which_it_was_not_reset()
    {
        var claims = Steps(ByAnyone).Where(step => step.After is DeviceHealth.Claiming).ToList();

        Assert.Contains(claims, step => step.Before is DeviceHealth.ClaimsGone);
        foreach (
            var (before, seen, _) in claims.Where(step =>
                step.Before is not DeviceHealth.JustAttached && step.Seen.Grip.Rival is null
            )
        )
        {
            var gone = Assert.IsType<DeviceHealth.ClaimsGone>(before);
            Assert.True(seen.Now - gone.Since >= DeviceHealth.Pause);
            Assert.True(seen.Grip.Transfers == gone.Transfers || seen.Grip.HasHostDriver);
        }
    }

    [Fact]
    public void A_device_that_QEMU_has_closed_or_a_rival_has_is_never_left_as_working()
    {
        foreach (var (before, seen, after) in Steps(ByAnyone))
        {
            bool wasOpen = before is not (DeviceHealth.JustAttached or DeviceHealth.Unseen);
            if (seen.Grip.IsOpen ? seen.Grip.Rival is not null : wasOpen)
            {
                Assert.True(
                    after is DeviceHealth.Lost or DeviceHealth.Claiming { Rival: not null },
                    $"{before} {seen} {after}"
                );
            }
        }
    }

    [Fact]
    public void A_configured_disk_is_lost_only_if_QEMU_has_closed_it()
    {
        var lost = Steps(ByAnyone).Where(step => step.After is DeviceHealth.Lost && step.Seen.IsDisk).ToList();

        Assert.NotEmpty(lost);
        Assert.All(lost, step => Assert.False(step.Seen.Grip is { IsOpen: true, IsConfigured: true }));
    }

    [Fact]
    public void Only_a_state_that_waits_for_something_asks_for_another_look() => Assert.All(Steps(ByAnyone), step =>
        {
            bool waits =
                step.After is DeviceHealth.ClaimsGone
                || (step.After is DeviceHealth.Unclaimed && step.Seen.Grip.HasVisitor);
            Assert.Equal(waits, step.After.LookAgainAt > step.Seen.Now);
        });

    [Theory]
    [InlineData(true)]
    [InlineData(false)]
    public void A_reset_brings_a_fresh_plug_only_if_a_program_was_at_the_node(bool wasVisited)
    {
        var grip = new Grip(IsOpen: true, HasSlept: false) { IsConfigured = true, Claims = Claims.None };
        var first = new Observation(grip, TimeSpan.Zero) { Disturbance = wasVisited ? DeviceFault.ResetOnHost : null };

        var verdict = new DeviceHealth.Claimed().After(first).After(new Observation(grip, DeviceHealth.Pause));

        Assert.Equal(
            wasVisited ? new DeviceHealth.Lost(DeviceFault.ResetOnHost) : new DeviceHealth.Claiming(null),
            verdict
        );
    }

    [Fact]
    public void A_visit_counts_also_if_its_news_comes_after_the_claims_have_gone()
    {
        var grip = new Grip(IsOpen: true, HasSlept: false) { IsConfigured = true, Claims = Claims.None };
        var gone = new DeviceHealth.Claimed().After(new Observation(grip, TimeSpan.Zero));
        var news = new Observation(grip, DeviceHealth.Pause / 2) { Disturbance = DeviceFault.ResetOnHost };

        var verdict = gone.After(news).After(new Observation(grip, DeviceHealth.Pause));

        Assert.Equal(new DeviceHealth.Lost(DeviceFault.ResetOnHost), verdict);
    }

    [Fact]
    public void A_look_that_meets_the_guests_next_reset_claims_nothing()
    {
        var gap = new Grip(IsOpen: true, HasSlept: false)
        {
            IsConfigured = true,
            Claims = Claims.None,
            HasHostDriver = true,
        };
        var nextGap = gap with { Transfers = 9 };
        var gone = new DeviceHealth.Claimed().After(new Observation(gap, TimeSpan.Zero));

        var verdict = gone.After(new Observation(nextGap, DeviceHealth.Pause));

        Assert.IsType<DeviceHealth.ClaimsGone>(verdict);
        Assert.IsType<DeviceHealth.Claiming>(verdict.After(new Observation(nextGap, 2 * DeviceHealth.Pause)));
    }

    /// <summary>A guest resets, configures and uses its device, and host drivers may bind in between.</summary>
    private static Observation ByGuest(Random random, TimeSpan now)
    {
        bool hasOneConfiguration = random.Next(2) == 0;
        var grip = new Grip(IsOpen: true, HasSlept: false)
        {
            IsConfigured = hasOneConfiguration || random.Next(3) > 0,
            Claims = (Claims)random.Next(3),
            HasHostDriver = random.Next(4) == 0,
            HasVisitor = random.Next(4) == 0,
            Transfers = random.Next(2),
        };
        return new Observation(grip, now)
        {
            HasOneConfiguration = hasOneConfiguration,
            HasDriverChanged = random.Next(2) == 0,
        };
    }

    private static Observation ByAnyone(Random random, TimeSpan now)
    {
        var seen = ByGuest(random, now);
        var grip = seen.Grip with
        {
            IsOpen = random.Next(12) > 0,
            HasSlept = random.Next(12) == 0,
            IsConfigured = random.Next(8) > 0,
            Rival = random.Next(12) == 0 ? "adb" : null,
        };
        DeviceFault?[] disturbances = [null, null, DeviceFault.ResetOnHost, DeviceFault.Slept];
        return seen with
        {
            IsDisk = random.Next(3) == 0,
            Grip = grip,
            Disturbance = disturbances[random.Next(disturbances.Length)],
        };
    }

    private static IEnumerable<Step> Steps(Func<Random, TimeSpan, Observation> look)
    {
        for (int seed = 0; seed < Runs; seed++)
        {
            var random = new Random(seed);
            var now = TimeSpan.Zero;
            DeviceHealth health =
                seed % 3 == 0 ? new DeviceHealth.Unseen() : new DeviceHealth.JustAttached(IsSecondTry: seed % 3 == 1);
            for (int count = 0; count < LooksPerRun && health is not DeviceHealth.Lost; count++)
            {
                now += TimeSpan.FromMilliseconds(random.Next(400));
                var seen = look(random, now);
                var next = health.After(seen);
                yield return new Step(health, seen, next);
                health = next.After(random.Next(2) == 0 ? ClaimOutcome.Claimed : ClaimOutcome.NotPossible, seen);
            }
        }
    }

    private sealed record Step(DeviceHealth Before, Observation Seen, DeviceHealth After);
}
