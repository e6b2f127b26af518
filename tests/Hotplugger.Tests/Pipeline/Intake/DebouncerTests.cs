using Hotplugger.Pipeline.Intake;
using Hotplugger.Usb;
using Hotplugger.Usb.Events;

namespace Hotplugger.Tests.Pipeline.Intake;

public sealed class DebouncerTests
{
    private static readonly UsbPort Port = Make.Port("1-1");

    [Fact]
    public void A_burst_gives_one_look_at_its_bind_with_no_wait() =>
        Check(
            (thread, debouncer, looks) =>
            {
                debouncer.Post(new(UeventAction.Add, Port));
                debouncer.Post(new(UeventAction.Add, Port, IsInterface: true));
                debouncer.Post(new(UeventAction.Bind, Port, IsInterface: true));
                thread.RunUntilIdle();
                Assert.Empty(looks);

                debouncer.Post(new(UeventAction.Bind, Port));
                thread.RunUntilIdle();
                Assert.Equal([Port], looks);
                thread.Advance(TimeSpan.FromMinutes(1));
                Assert.Single(looks);
            }
        );

    [Fact]
    public void A_burst_with_no_bind_ends_when_its_own_port_is_quiet() =>
        Check(
            (thread, debouncer, looks) =>
            {
                debouncer.Post(new(UeventAction.Add, Port));
                thread.Advance(Debouncer.QuietPeriod * 0.6);
                debouncer.Post(new(UeventAction.Add, Port, IsInterface: true));
                thread.Advance(Debouncer.QuietPeriod * 0.6);
                Assert.Empty(looks);

                debouncer.Post(new(UeventAction.Add, Make.Port("1-2")));
                thread.Advance(Debouncer.QuietPeriod * 0.6);
                Assert.Equal([Port], looks);
            }
        );

    [Fact]
    public void An_overflow_becomes_a_rescan() =>
        Check(
            (thread, debouncer, looks) =>
            {
                for (int count = 0; count < 2 * Debouncer.Capacity; count++)
                {
                    debouncer.Post(new(UeventAction.Other, Port, IsInterface: true));
                }

                thread.RunUntilIdle();
                Assert.Equal([null], looks);
            }
        );

    private static void Check(Action<SingleThread, Debouncer, List<UsbPort?>> test)
    {
        using var thread = new SingleThread();
        var looks = new List<UsbPort?>();
        var debouncer = new Debouncer(thread.Time, looks.Add);
        _ = debouncer.RunAsync(CancellationToken.None);
        test(thread, debouncer, looks);
    }
}
