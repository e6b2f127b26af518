using Hotplugger.Pipeline.Booting;

namespace Hotplugger.Tests.Pipeline.Booting;

public sealed class FirstWorkTests
{
    /// <param name="milliseconds">How long the CPU's thread has worked, at each second.</param>
    [Theory]
    [InlineData(new[] { 5, 5, 5, 5, 400 }, 3)]
    [InlineData(new[] { 5, 5, 20, 20, 20 }, 1)]
    [InlineData(new[] { 5, 5, 900, 1800, 2700 }, 1)]
    [InlineData(new[] { 900, 900, 900, 1800 }, null)]
    [InlineData(new[] { 20, 20, 20, 20 }, null)]
    public void A_guest_starts_when_its_CPU_goes_from_hardly_any_work_to_more(int[] milliseconds, int? second)
    {
        const int Cpu = 7;
        const int FillsHugePages = 8;
        var firstWork = new FirstWork();

        foreach (var (index, work) in milliseconds.Index())
        {
            var now = TimeSpan.FromSeconds(index);
            firstWork.Add(
                new Dictionary<int, TimeSpan> { [Cpu] = TimeSpan.FromMilliseconds(work), [FillsHugePages] = now },
                now
            );
        }

        Assert.Equal(second, (int?)firstWork.GuestStartedAfter([Cpu])?.TotalSeconds);
    }
}
