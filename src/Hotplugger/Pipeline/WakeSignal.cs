using System.Threading.Channels;

namespace Hotplugger.Pipeline;

/// <summary>Tells one task that there may be something new, from any thread.</summary>
internal sealed class WakeSignal
{
    // A signal that is already waiting covers any later one.
    private readonly Channel<bool> _signals = Channel.CreateBounded<bool>(
        new BoundedChannelOptions(1) { FullMode = BoundedChannelFullMode.DropWrite }
    );

    public void Send() => _signals.Writer.TryWrite(true);

    public ValueTask<bool> WaitAsync(CancellationToken stop) => _signals.Reader.ReadAsync(stop);
}
