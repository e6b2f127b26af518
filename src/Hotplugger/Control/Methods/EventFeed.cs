using System.Threading.Channels;
using Hotplugger.Control.Varlink;
using Hotplugger.Pipeline;
using Hotplugger.Usb;

namespace Hotplugger.Control.Methods;

/// <summary>Passes notices on to the clients that follow them.</summary>
internal sealed class EventFeed(TimeProvider time)
{
    private const int Backlog = 1024;

    private readonly Lock _gate = new();
    private readonly List<Channel<EventInfo>> _followers = [];

    public void Publish(Notice notice)
    {
        lock (_gate)
        {
            foreach (var follower in _followers)
            {
                if (!follower.Writer.TryWrite(EventOf(notice)))
                {
                    follower.Writer.TryComplete();
                }
            }
        }
    }

    public async Task<EventReply> FollowAsync(VarlinkCall call, ConfigSource source)
    {
        if (!call.WantsMore)
        {
            throw VarlinkException.ExpectedMore();
        }

        // When it is full, the client is told so and dropped, rather than left to miss events unawares.
        var events = Channel.CreateBounded<EventInfo>(Backlog);
        lock (_gate)
        {
            _followers.Add(events);
        }

        try
        {
            await call.ReplyMoreAsync(new EventReply());
            await foreach (var next in events.Reader.ReadAllAsync(call.HungUp))
            {
                bool quotesConfig = next.Event is NoticeKind.ConfigRejected or NoticeKind.ConfigWarning;
                string message = quotesConfig ? source.ShownTo(call.Caller.Peer, [next.Message])[0] : next.Message;
                await call.ReplyMoreAsync(new EventReply(next with { Message = message }));
            }

            throw VarlinkException.Failed("events were lost because they were not read in time; follow them again");
        }
        finally
        {
            lock (_gate)
            {
                _followers.Remove(events);
            }
        }
    }

    private EventInfo EventOf(Notice notice)
    {
        string now = $"{time.GetUtcNow():yyyy-MM-ddTHH:mm:ss.fffZ}";
        var device = notice.Device is null ? null : DeviceInfo.Of(notice.Device);
        return new EventInfo(now, notice.Kind, PlainText.Of(notice.Message), notice.Vm, device);
    }
}
