using System.Net.Sockets;
using Hotplugger.Linux;

namespace Hotplugger.Control;

/// <summary>
/// A verb's connection. It waits on the caller's thread, also when it is awaited: a verb has nothing else to do,
/// and a real asynchronous wait would first start several threads, while its user waits for a keyboard.
/// </summary>
internal sealed class BlockingConnection(Socket socket) : NetworkStream(socket, ownsSocket: true)
{
    /// <summary>How long a read may wait before it throws <see cref="TimeoutException"/>.</summary>
    public TimeSpan Patience { get; set; } = Timeout.InfiniteTimeSpan;

    public override ValueTask<int> ReadAsync(Memory<byte> buffer, CancellationToken cancellationToken = default)
    {
        if (!Socket.Poll(Patience, SelectMode.SelectRead))
        {
            throw new TimeoutException();
        }

        int count = Read(buffer.Span);
        return ValueTask.FromResult(count);
    }

    public override ValueTask WriteAsync(ReadOnlyMemory<byte> buffer, CancellationToken cancellationToken = default)
    {
        Socket.SendAll(buffer.Span);
        return ValueTask.CompletedTask;
    }
}
