using Hotplugger.Config;
using Hotplugger.Linux;
using Hotplugger.Pipeline;
using Hotplugger.Usb;
using Hotplugger.Vms;
using Microsoft.Extensions.Hosting;
using Microsoft.Extensions.Logging;

namespace Hotplugger.Daemon;

/// <summary>Joins the stages and runs them until the host stops or one of them fails.</summary>
internal sealed class HotplugService(string configPath, Signals signals, ILogger log) : BackgroundService
{
    private readonly ServiceManager _systemd = new();
    private readonly TimeProvider _time = TimeProvider.System;

    /// <summary>False until it has been stopped on request.</summary>
    public bool Succeeded { get; private set; }

    protected override async Task ExecuteAsync(CancellationToken stoppingToken)
    {
        try
        {
            var source = new ConfigSource(configPath, log.Write);
            if (source.Load("fix it, then start the daemon again") is { } config) await RunAsync(source, config, stoppingToken);
        }
        catch (IOException e)
        {
            log.CannotRun(e.Message);
        }
        finally
        {
            signals.Stop();
        }
    }

    private async Task RunAsync(ConfigSource source, Configuration config, CancellationToken stop)
    {
        using var run = RunFolder.Open(warning => log.Write(new(NoticeKind.Warning, warning)));
        var sysfs = new Sysfs();
        var matcher = new Matcher(sysfs, new UsbHost(sysfs, new OpenFiles(_time)), BackEnds.Factory(sysfs, _time), _time, log.Write, stop);
        var debouncer = new Debouncer(_time, matcher.LookAsync);
        UeventListener.Start(debouncer.Post, debouncer.PostLoss);

        var loaded = matcher.TellAsync(table => table.Start(config, RunFolder.RecallTraces(configPath), traces => run?.RememberTraces(configPath, traces)));
        var matching = matcher.RunAsync(summary => _systemd.Status(source.Problems.Count > 0 ? $"The last reload was rejected. {summary}" : summary));
        await await Task.WhenAny(loaded, matching);
        _systemd.StartWatchdog(() => matcher.BusyFor);
        _systemd.Ready();

        var ended = await Task.WhenAny(matching, debouncer.RunAsync(stop), ReloadOnSignalAsync(source, matcher, stop));
        if (!stop.IsCancellationRequested) await ended;
        _systemd.Stopping();
        await matching;
        if (!signals.IsRestart) matcher.ReleaseAll();
        Succeeded = true;
    }

    private async Task ReloadOnSignalAsync(ConfigSource source, Matcher matcher, CancellationToken stop)
    {
        while (await signals.Reload.WaitAsync(stop))
        {
            var config = source.Load("the last good config stays in force");
            await matcher.TellAsync(table =>
            {
                if (config is not null) table.Load(config);
            });
        }
    }
}
