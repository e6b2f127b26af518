using Hotplugger.Config;
using Hotplugger.Control;
using Hotplugger.Linux;
using Hotplugger.Pipeline;
using Hotplugger.Usb;
using Hotplugger.Vms;
using Microsoft.Extensions.Hosting;
using Microsoft.Extensions.Logging;

namespace Hotplugger.Daemon;

/// <summary>Joins the stages and runs them until the host stops or one of them fails.</summary>
internal sealed class HotplugService : BackgroundService
{
    private static readonly TimeProvider Time = TimeProvider.System;

    private readonly ServiceManager _systemd = new();
    private readonly EventFeed _events = new(Time);
    private readonly ConfigSource _source;
    private readonly Hooks _hooks;
    private readonly Signals _signals;
    private readonly ILogger _log;

    public HotplugService(string configPath, Signals signals, ILogger log) =>
        (_source, _hooks, _signals, _log) = (new ConfigSource(configPath, Notify), new Hooks(Notify), signals, log);

    /// <summary>Until it is known better, a fault of ours, after which systemd starts the daemon again.</summary>
    public Ending Ending { get; private set; } = Ending.Crashed;

    protected override async Task ExecuteAsync(CancellationToken stoppingToken)
    {
        try
        {
            if (_source.Load("fix it, then start the daemon again") is not { } config) throw new CannotStartException(null);
            using var run = RunFolder.Open(warning => Notify(new(NoticeKind.Warning, warning)));
            await RunAsync(config, run, stoppingToken);
            Ending = Ending.Stopped;
        }
        catch (CannotStartException e)
        {
            if (e.Reason is not null) _log.CannotRun(e.Reason);
            Ending = Ending.Refused;
        }
        catch (OperationCanceledException) when (stoppingToken.IsCancellationRequested)
        {
            Ending = Ending.Stopped;
        }
        finally
        {
            _signals.Stop();
        }
    }

    private async Task RunAsync(Configuration config, RunFolder? run, CancellationToken stop)
    {
        using var control = run is null ? null : new ControlListener(ControlSocket.Path);
        var sysfs = new Sysfs();
        var matcher = new Matcher(sysfs, new UsbHost(sysfs, new OpenFiles(Time)), BackEnds.Factory(sysfs, Time), Time, Notify, stop);
        var debouncer = new Debouncer(Time, matcher.LookAsync);
        UeventListener.Start(debouncer.Post, debouncer.PostLoss);

        var state = new StateFolder(warning => Notify(new(NoticeKind.Warning, warning)));
        var guestPorts = new GuestPortMemory(state.RecallGuestPorts(), state.RememberGuestPorts);
        var loaded = matcher.TellAsync(table =>
        {
            table.GuestPorts = guestPorts;
            table.Start(config, RunFolder.RecallOverrides(), RunFolder.RecallTraces(_source.Path), traces => run?.RememberTraces(_source.Path, traces));
        });
        using var trimmer = new HeapTrimmer(Time);
        var matching = matcher.RunAsync(summary =>
        {
            _systemd.Status(_source.Problems.Count > 0 ? $"The last reload was rejected. {summary}" : summary);
            trimmer.WorkDone();
        });
        await await Task.WhenAny(loaded, matching);

        var storing = state.RunAsync(stop);
        List<Task> stages = [matching, storing, debouncer.RunAsync(stop), _hooks.RunAsync(stop), ReloadOnSignalAsync(matcher, stop)];
        var methods = new DaemonMethods(matcher, _source, new ManualMoves(matcher, overrides => run?.RememberOverrides(overrides), Time), _events);
        if (control is not null) stages.Add(control.RunAsync(new VarlinkService(methods.All()), _log.CallFailed, stop));
        _systemd.StartWatchdog(() => matcher.BusyFor);
        _systemd.Ready();

        var ended = await Task.WhenAny(stages);
        if (!stop.IsCancellationRequested) await ended;
        _systemd.Stopping();
        await matching;
        await storing.ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        if (!_signals.IsRestart) matcher.ReleaseAll();
    }

    private async Task ReloadOnSignalAsync(Matcher matcher, CancellationToken stop)
    {
        while (await _signals.Reload.WaitAsync(stop)) await _source.ReloadAsync(matcher);
    }

    private void Notify(Notice notice)
    {
        _log.Write(notice);
        _events.Publish(notice);
        _hooks.Post(notice);
    }
}
