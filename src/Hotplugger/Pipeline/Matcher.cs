using System.Threading.Channels;
using Hotplugger.Usb;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline;

/// <summary>Thrown by a question to the table before it has changed anything. Any other exception ends the matcher.</summary>
internal class RefusedException(string message) : Exception(message);

/// <summary>The one task that owns the table of ports. Everyone else sends it work.</summary>
internal sealed class Matcher
{
    // When it is full, senders wait. The debouncer then falls behind, and turns its backlog into a rescan.
    private readonly Channel<Action> _inbox = Channel.CreateBounded<Action>(new BoundedChannelOptions(256) { SingleReader = true });
    private readonly List<Task> _attachers = [];
    private readonly PortTable _table;
    private readonly Reconciler _reconciler;
    private readonly Announcer _announcer;
    private readonly IUsbHost _host;
    private readonly VmFactory _vms;
    private readonly TimeProvider _time;
    private readonly CancellationToken _stop;
    private long _busySince;

    public Matcher(IUsbTree usb, IUsbHost host, VmFactory vms, TimeProvider time, Action<Notice> notify, CancellationToken stop)
    {
        (_host, _vms, _time, _stop) = (host, vms, time, stop);
        _announcer = new Announcer(notify);
        _table = new PortTable(usb, host, time, _announcer, StartAttacher);
        _reconciler = new Reconciler(_table, _announcer, time);
    }

    /// <summary>How long the piece of work in hand has taken.</summary>
    public TimeSpan BusyFor => Volatile.Read(ref _busySince) is > 0 and var since ? _time.GetElapsedTime(since) : TimeSpan.Zero;

    /// <param name="port">Null for every port.</param>
    public ValueTask LookAsync(UsbPort? port) => _inbox.Writer.WriteAsync(port is { } one ? () => _table.Look(one) : _table.Rescan, _stop);

    public async Task<T> AskAsync<T>(Func<PortTable, T> question)
    {
        var answer = new TaskCompletionSource<T>(TaskCreationOptions.RunContinuationsAsynchronously);
        await _inbox.Writer.WriteAsync(Answer, _stop);
        return await answer.Task.WaitAsync(_stop);

        void Answer()
        {
            try
            {
                answer.SetResult(question(_table));
            }
            catch (RefusedException e)
            {
                answer.SetException(e);
            }
        }
    }

    public Task TellAsync(Action<PortTable> change) => AskAsync(table =>
    {
        change(table);
        return true;
    });

    /// <param name="settled">Is given a one-line summary whenever the work in hand is done.</param>
    public async Task RunAsync(Action<string> settled)
    {
        using var alarm = new Alarm(_time, () => _inbox.Writer.TryWrite(() => { }));
        try
        {
            while (await _inbox.Reader.WaitToReadAsync(_stop))
            {
                Volatile.Write(ref _busySince, _time.GetTimestamp());
                if (_inbox.Reader.TryRead(out var work)) work();
                _table.Revisits.RunDue(_table.Look);
                Volatile.Write(ref _busySince, 0);
                if (_inbox.Reader.Count > 0) continue;
                alarm.Set(_table.Revisits.Next);
                settled(_announcer.Summary(_table.Config.Vms.Count));
            }
        }
        catch (OperationCanceledException)
        {
            await Task.WhenAll(_attachers);
        }
    }

    /// <summary>Only after <see cref="RunAsync"/> has ended.</summary>
    public void ReleaseAll() => _table.Keeper.ReleaseAll();

    private void StartAttacher(Guest guest)
    {
        _attachers.RemoveAll(attacher => attacher.IsCompleted);
        _attachers.Add(RunAttacherAsync(guest));
    }

    private async Task RunAttacherAsync(Guest guest)
    {
        await Task.Yield();
        try
        {
            using var vm = _vms(guest.Config.Endpoint, guest.Bell.Ring);
            await new Attacher(guest, vm, _host, report => AskAsync(_ => _reconciler.Exchange(guest, report)), _time).RunAsync(_stop);
        }
        catch (Exception e)
        {
            // A VM left without its attacher would fail silently. Ending the daemon gets it restarted.
            if (!_stop.IsCancellationRequested) _inbox.Writer.TryComplete(e);
        }
    }
}
