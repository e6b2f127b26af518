using System.Threading.Channels;

namespace Hotplugger.Pipeline;

/// <summary>Tells one task that there may be something new, from any thread.</summary>
internal sealed class Bell
{
    // A ring that is already waiting covers any later one.
    private readonly Channel<bool> _rings = Channel.CreateBounded<bool>(new BoundedChannelOptions(1) { FullMode = BoundedChannelFullMode.DropWrite });

    public void Ring() => _rings.Writer.TryWrite(true);

    public ValueTask<bool> WaitAsync(CancellationToken stop) => _rings.Reader.ReadAsync(stop);
}
