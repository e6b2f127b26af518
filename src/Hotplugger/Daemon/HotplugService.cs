using Hotplugger.Config;
using Hotplugger.Control;
using Hotplugger.Control.Methods;
using Hotplugger.Control.Switching;
using Hotplugger.Control.Varlink;
using Hotplugger.Linux;
using Hotplugger.Pipeline;
using Hotplugger.Pipeline.Attaching;
using Hotplugger.Pipeline.Booting;
using Hotplugger.Pipeline.Coordination;
using Hotplugger.Pipeline.Intake;
using Hotplugger.Pipeline.Moving;
using Hotplugger.Pipeline.Ports;
using Hotplugger.Usb;
using Hotplugger.Usb.Drivers;
using Hotplugger.Usb.Events;
using Hotplugger.Vms;
using Hotplugger.Vms.Libvirt;
using Hotplugger.Vms.Proxmox;
using Microsoft.Extensions.Hosting;
using Microsoft.Extensions.Logging;

namespace Hotplugger.Daemon;

/// <summary>Joins the stages and runs them until the host stops or one of them fails.</summary>
internal sealed class HotplugService : BackgroundService
{
    private static readonly TimeProvider Time = TimeProvider.System;

    private readonly ServiceManager _systemd = new(Time);
    private readonly EventFeed _events = new(Time);
    private readonly Sysfs _sysfs = new();
    private readonly NodeLoans _loans;
    private readonly PortPower _power;
    private readonly ConfigSource _source;
    private readonly Hooks _hooks;
    private readonly Signals _signals;
    private readonly ILogger _log;

    public HotplugService(string configPath, Signals signals, ILogger log)
    {
        _source = new ConfigSource(configPath, Notify);
        _loans = new NodeLoans(_sysfs, ControlSocket.Folder);
        _power = new PortPower(_sysfs, ControlSocket.Folder);
        _hooks = new Hooks(Notify, log.Write);
        _signals = signals;
        _log = log;
    }

    /// <summary>Until it is known better, a fault of ours, after which systemd starts the daemon again.</summary>
    public Ending Ending { get; private set; } = Ending.Crashed;

    public override void Dispose()
    {
        _systemd.Dispose();
        _source.Dispose();
        base.Dispose();
    }

    protected override async Task ExecuteAsync(CancellationToken stoppingToken)
    {
        _log.Starting($"hotpluggerd {ThisBuild.Version} ({ThisBuild.Commit}) is starting");

        TaskScheduler.UnobservedTaskException += (_, failure) => LogIfUnexpected(failure.Exception);
        try
        {
            using var held = RunFolder.Lock();

            // Before the config is read, so that not even a bad one lets a killed daemon's loans stand.
            _loans.EndAll();
            _power.SwitchAllOn();
            var config = _source.LoadFirst() ?? throw new CannotStartException(null);
            await RunAsync(config, stoppingToken);
            _loans.EndAll();
            _power.SwitchAllOn();
            Ending = Ending.Stopped;
        }
        catch (CannotStartException e)
        {
            if (e.Reason is not null)
            {
                _log.CannotRun(e.Reason);
            }

            Ending = Ending.Refused;
        }
        catch (OperationCanceledException) when (stoppingToken.IsCancellationRequested)
        {
            Ending = Ending.Stopped;
        }
        catch (Exception e)
        {
            _log.Crashed(e);
        }
        finally
        {
            _signals.Stop();
        }
    }

    private async Task RunAsync(Configuration config, CancellationToken stop)
    {
        using var control = new ControlListener(ControlSocket.Path);
        using var trimmer = new HeapTrimmer(Time);
        using var reserved = new ReservedPorts(_sysfs);
        var stored = new StoredState(_source.Path, Warn);
        var spareEntries = new SpareEntries(Time);
        var spares = new ProxmoxSpares(spareEntries, Notify, Time);
        var world = new Surroundings(
            _sysfs,
            new UsbHost(_sysfs, new OpenFiles(Time), reserved, Time),
            BackEnds.Factory(_sysfs, _loans, spareEntries, ControlSocket.Folder, Time),
            new HeldStarts(ControlSocket.Folder),
            Time,
            Notify
        );

        var coordinator = new Coordinator(world, config, stored.Inherit(), stop);
        var debouncer = new Debouncer(Time, coordinator.Scanner.OnEvents);
        UeventListener.Start(debouncer.Post, debouncer.PostLoss);

        // Asked before the coordinator runs, so that a daemon which starts during a sleep attaches nothing.
        var sleep = new SleepWatcher(coordinator, Time, _systemd.SetAsleep);
        _ = sleep.LookAsync();

        using var hotkey = new HotkeyReaders(
            _sysfs,
            () => _ = coordinator.CarryOutAsync(new Command.Chord()),
            Warn,
            Time
        );
        var coordinating = coordinator.RunAsync(rest =>
        {
            hotkey.Observe(rest.Switch);
            spares.Follow(rest.Config, rest.Overrides);
            OnSettled(rest.Summary, trimmer);
        });
        var hooks = _hooks.RunAsync(stop);
        List<Task> stages =
        [
            coordinating,
            hooks,
            stored.RunAsync(Time, stop),
            debouncer.RunAsync(stop),
            ReloadOnSignalAsync(coordinator, stop),
        ];
        await await Task.WhenAny(coordinator.AwaitHostWorkAsync(), coordinating);

        var power = new PowerCycle(coordinator, _sysfs, _power, reserved, Time);
        var moves = new MoveMethods(coordinator, hotkey, spares, power, stored.FlushIntent);
        var methods = new DaemonMethods(coordinator, _source, moves, hotkey, sleep, _events, _sysfs, () =>
            stored.Problems
        );
        stages.Add(control.RunAsync(methods.CreateService(), _log.CallFailed, stop));
        stages.Add(hotkey.RunAsync(stop));
        stages.Add(spares.RunAsync(stop));

        _systemd.StartWatchdog(() => coordinator.BusyFor);
        _systemd.Ready();

        var ended = await Task.WhenAny(stages);
        if (!stop.IsCancellationRequested)
        {
            await ended;
        }

        _systemd.Stopping();
        await await Task.WhenAny(WindDownAsync(coordinator), coordinating);
        stored.Flush();
        await hooks.ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
    }

    private async Task WindDownAsync(Coordinator coordinator)
    {
        foreach (var device in await coordinator.WindDownAsync(_signals.IsRestart ? Phase.Restarting : Phase.Stopping))
        {
            Warn(
                $"{device} is left without drivers, as the kernel has its hub locked; replug it, or start the daemon again"
            );
        }
    }

    private async Task ReloadOnSignalAsync(Coordinator coordinator, CancellationToken stop)
    {
        while (await _signals.Reload.WaitAsync(stop))
        {
            await _source.ReloadAsync(coordinator, isForced: null);
        }
    }

    private void OnSettled(string summary, HeapTrimmer trimmer)
    {
        _systemd.Status(_source.Problems.Count > 0 ? $"The last reload was rejected. {summary}" : summary);
        trimmer.WorkDone();
    }

    /// <summary>For a task that nobody waits for. A call that was given up on fails when its connection ends, which is no fault.</summary>
    private void LogIfUnexpected(AggregateException failure)
    {
        if (
            failure.GetBaseException()
            is not (
                IOException
                or TimeoutException
                or OperationCanceledException
                or ObjectDisposedException
                or LibvirtException
            )
        )
        {
            _log.CallFailed(failure);
        }
    }

    private void Warn(string message) => Notify(new(NoticeKind.Warning, message));

    private void Notify(Notice notice)
    {
        _log.Write(notice);
        _events.Publish(notice);
        _hooks.Post(notice);
    }
}
