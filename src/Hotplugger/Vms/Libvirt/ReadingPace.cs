namespace Hotplugger.Vms.Libvirt;

/// <summary>Bounds what a libvirt can make us work through. One that sends more is read more slowly, and nothing is lost.</summary>
internal sealed class ReadingPace(TimeProvider time)
{
    private const int MessagesPerPeriod = 200;
    private const int BytesPerPeriod = 1024 * 1024;

    private static readonly TimeSpan Period = TimeSpan.FromSeconds(1);

    private long _periodStart;
    private int _messages;
    private long _bytes;

    /// <summary>Counts a message, and returns when the next may be read.</summary>
    public Task AfterAsync(int length)
    {
        if (time.GetElapsedTime(_periodStart) >= Period)
        {
            _periodStart = time.GetTimestamp();
            _messages = 0;
            _bytes = 0;
        }

        _messages++;
        _bytes += length;
        bool hasRoom = _messages < MessagesPerPeriod && _bytes < BytesPerPeriod;
        return hasRoom ? Task.CompletedTask : Task.Delay(Period, time);
    }
}
