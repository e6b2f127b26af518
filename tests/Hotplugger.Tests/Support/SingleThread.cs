using Microsoft.Extensions.Time.Testing;

namespace Hotplugger.Tests;

/// <summary>Runs async code on the test's own thread and a fake clock, in an order that only the seed decides.</summary>
internal sealed class SingleThread : SynchronizationContext, IDisposable
{
    private readonly List<(SendOrPostCallback Work, object? State)> _ready = [];
    private readonly SynchronizationContext? _outer = Current;
    private readonly Random _random;

    public SingleThread(int seed = 0)
    {
        _random = new Random(seed);
        SetSynchronizationContext(this);
    }

    public FakeTimeProvider Time { get; } = new();

    public override void Post(SendOrPostCallback d, object? state) => _ready.Add((d, state));

    public void Run(int steps)
    {
        for (; steps > 0 && _ready.Count > 0; steps--)
        {
            int next = _random.Next(_ready.Count);
            var (work, state) = _ready[next];
            _ready.RemoveAt(next);
            work(state);
        }
    }

    public void RunUntilIdle()
    {
        Run(20_000);
        Assert.True(_ready.Count == 0, "The code keeps itself busy.");
    }

    public void Advance(TimeSpan span)
    {
        RunUntilIdle();
        Time.Advance(span);
        RunUntilIdle();
    }

    /// <summary>For a task that needs no time to pass.</summary>
    public T ResultOf<T>(Task<T> task)
    {
        while (!task.IsCompleted && _ready.Count > 0)
        {
            Run(1);
        }

        Assert.True(task.IsCompleted, "It has not ended.");
        return task.Result;
    }

    public void Dispose() => SetSynchronizationContext(_outer);
}
