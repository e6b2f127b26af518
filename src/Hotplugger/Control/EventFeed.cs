using System.Text.Json.Nodes;
using System.Threading.Channels;
using Hotplugger.Config;
using Hotplugger.Pipeline;
using Hotplugger.Usb;

namespace Hotplugger.Control;

/// <summary>Passes notices on to the clients that follow them.</summary>
internal sealed class EventFeed(TimeProvider time)
{
    private const int Backlog = 1024;

    private readonly Lock _gate = new();
    private readonly List<Channel<(DateTimeOffset Time, Notice Notice)>> _followers = [];

    public void Publish(Notice notice)
    {
        lock (_gate)
        {
            foreach (var follower in _followers)
            {
                if (!follower.Writer.TryWrite((time.GetUtcNow(), notice))) follower.Writer.TryComplete();
            }
        }
    }

    public async Task<JsonObject> FollowAsync(VarlinkCall call, ConfigSource source)
    {
        if (!call.WantsMore) throw new VarlinkException($"{VarlinkException.Service}.ExpectedMore");

        // When it is full, the client is told so and dropped, rather than left to miss events unawares.
        var events = Channel.CreateBounded<(DateTimeOffset Time, Notice Notice)>(Backlog);
        lock (_gate) _followers.Add(events);
        try
        {
            await call.ReplyMoreAsync([]);
            await foreach (var (when, notice) in events.Reader.ReadAllAsync(call.HungUp))
            {
                var shown = notice.Kind == NoticeKind.ConfigRejected ? notice with { Message = source.ShownTo(call.Peer, [notice.Message])[0] } : notice;
                await call.ReplyMoreAsync(new() { ["event"] = ToJson(when, shown) });
            }
            throw VarlinkException.Failed("events were lost because they were not read in time; follow them again");
        }
        finally
        {
            lock (_gate) _followers.Remove(events);
        }
    }

    private static JsonObject ToJson(DateTimeOffset when, Notice notice) => new()
    {
        ["time"] = $"{when:yyyy-MM-ddTHH:mm:ss.fffZ}",
        ["event"] = notice.Kind.Word(),
        ["message"] = PlainText.Of(notice.Message),
        ["vm"] = notice.Vm,
        ["device"] = notice.Device is { } device ? DeviceJson.Of(device.Usb, device.Port) : null,
    };
}
