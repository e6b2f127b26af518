using System.Net.Sockets;
using Hotplugger.Pipeline;
using Microsoft.Extensions.Hosting.Systemd;

namespace Hotplugger.Daemon;

/// <summary>
/// Tells systemd how the daemon is doing. The library's own lifetime is not used: it says nothing
/// unless the parent process is systemd, and knows of no status line or watchdog.
/// </summary>
internal sealed class ServiceManager : IDisposable
{
    /// <summary>systemd broadcasts each new status line, and would do that while a device is on its way.</summary>
    private static readonly TimeSpan StatusDelay = TimeSpan.FromMilliseconds(500);

    private static readonly TimeSpan LongestFreeze = TimeSpan.FromHours(1);

    private readonly SystemdNotifier _notifier = new();
    private readonly TimeProvider _time;
    private readonly Alarm _statusAlarm;
    private readonly TimeSpan? _watchdogLimit = WatchdogLimit();
    private bool _isAsleep;
    private string? _status;
    private bool _isStatusDue;

    public ServiceManager(TimeProvider time)
    {
        _time = time;
        _statusAlarm = new Alarm(time, SendStatus);
    }

    public void Ready()
    {
        SendStatus();
        Send(ServiceState.Ready);
    }

    public void Stopping() => Send(ServiceState.Stopping);

    /// <summary>Of several in quick succession, only the last is sent.</summary>
    public void Status(string text)
    {
        bool isNew = Interlocked.Exchange(ref _status, text) != text;
        if (isNew && !Interlocked.Exchange(ref _isStatusDue, true))
        {
            _statusAlarm.Set(_time.Now() + StatusDelay);
        }
    }

    public void Dispose() => _statusAlarm.Dispose();

    /// <summary>It has its own thread because a timer would wake the thread pool's three for each beat.</summary>
    /// <param name="busyFor">How long the daemon has been stuck on one piece of work.</param>
    public void StartWatchdog(Func<TimeSpan> busyFor)
    {
        if (_watchdogLimit is not { } limit)
        {
            return;
        }

        var interval = limit / 2;
        new Thread(Beat) { IsBackground = true, Name = "watchdog" }.Start();

        void Beat()
        {
            while (true)
            {
                if (busyFor() < interval)
                {
                    Send(new ServiceState("WATCHDOG=1"));
                }

                Thread.Sleep(interval);
            }
        }
    }

    /// <summary>The watchdog's clock runs on while a hibernation has every process frozen, which can take minutes.</summary>
    public void SetAsleep(bool isAsleep)
    {
        if (isAsleep != _isAsleep && _watchdogLimit is { } usual)
        {
            var limit = isAsleep ? usual + LongestFreeze : usual;
            Send(new ServiceState($"WATCHDOG_USEC={(long)limit.TotalMicroseconds}"));
        }

        _isAsleep = isAsleep;
    }

    /// <summary>Null if systemd does not watch this process.</summary>
    private static TimeSpan? WatchdogLimit()
    {
        string? pid = Environment.GetEnvironmentVariable("WATCHDOG_PID");
        bool isOurs = pid is null || pid == Environment.ProcessId.ToString();
        bool isSet = long.TryParse(Environment.GetEnvironmentVariable("WATCHDOG_USEC"), out long microseconds);
        return isOurs && isSet && microseconds > 0 ? TimeSpan.FromMicroseconds(microseconds) : null;
    }

    private void SendStatus()
    {
        Interlocked.Exchange(ref _isStatusDue, false);
        Send(new ServiceState($"STATUS={Volatile.Read(ref _status)}"));
    }

    private void Send(ServiceState state)
    {
        try
        {
            _notifier.Notify(state);
        }
        catch (SocketException)
        {
            // systemd is re-executing, or gone. The devices matter more than the report.
        }
    }
}
