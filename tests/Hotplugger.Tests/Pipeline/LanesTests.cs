using System.Threading.Channels;
using Hotplugger.Pipeline;
using Hotplugger.Pipeline.Deciding;
using Hotplugger.Usb;
using Microsoft.Extensions.Time.Testing;

namespace Hotplugger.Tests.Pipeline;

public sealed class LanesTests : IDisposable
{
    private static readonly TimeSpan Patience = TimeSpan.FromSeconds(60);

    private readonly FakeTimeProvider _time = new();
    private readonly Channel<Message> _posted = Channel.CreateUnbounded<Message>();
    private readonly ManualResetEventSlim _kernelLock = new();
    private readonly Lanes _lanes;
    private TimeSpan _sinceSearch = TimeSpan.MaxValue;
    private int _stuckThreads;

    public LanesTests()
    {
        ThreadPool.SetMinThreads(4 * Lanes.MaxThreads, 1);
        _lanes = new Lanes(_time, message => _posted.Writer.WriteAsync(message), () => _sinceSearch);
    }

    public void Dispose() => _kernelLock.Dispose();

    [Fact]
    public async Task A_stuck_device_costs_one_thread_is_reported_and_holds_up_no_other()
    {
        var hub = Make.Port("1-1");
        List<Task> calls = [.. Enumerable.Range(0, 100).Select(_ => _lanes.RunAsync(hub, Block))];
        Assert.True(SpinWait.SpinUntil(() => _stuckThreads > 0, Patience));
        _time.Advance(Lanes.StuckAfter);
        Assert.Equal(new LaneChanged(hub, IsStuck: true), await _posted.Reader.ReadAsync());

        await _lanes.RunAsync(Make.Port("1-2"), () => new TimePassed()).WaitAsync(Patience);
        Assert.Equal(1, _stuckThreads);

        _kernelLock.Set();
        await Task.WhenAll(calls).WaitAsync(Patience);
        _posted.Writer.Complete();
        Assert.Contains(new LaneChanged(hub, IsStuck: false), await _posted.Reader.ReadAllAsync().ToListAsync());
    }

    [Fact]
    public async Task A_long_search_of_our_own_is_not_blamed_on_the_kernel()
    {
        var port = Make.Port("1-1");
        _sinceSearch = TimeSpan.Zero;
        var call = _lanes.RunAsync(port, Block);
        Assert.True(SpinWait.SpinUntil(() => _stuckThreads > 0, Patience));

        _time.Advance(5 * Lanes.StuckAfter);
        Assert.Equal(0, _posted.Reader.Count);

        _sinceSearch = Lanes.StuckAfter;
        _time.Advance(Lanes.StuckAfter);
        Assert.Equal(new LaneChanged(port, IsStuck: true), await _posted.Reader.ReadAsync());
        _kernelLock.Set();
        await call.WaitAsync(Patience);
    }

    [Fact]
    public async Task Any_number_of_stuck_devices_costs_a_bounded_number_of_threads()
    {
        List<Task> calls = [.. Enumerable.Range(1, 40).Select(bus => _lanes.RunAsync(new UsbPort(bus), Block))];

        Assert.True(SpinWait.SpinUntil(() => _stuckThreads >= Lanes.MaxThreads, Patience));
        await Task.Delay(100);
        Assert.Equal(Lanes.MaxThreads, _stuckThreads);

        _kernelLock.Set();
        await Task.WhenAll(calls).WaitAsync(Patience);
    }

    private TimePassed Block()
    {
        Interlocked.Increment(ref _stuckThreads);
        _kernelLock.Wait(Patience);
        return new TimePassed();
    }
}
