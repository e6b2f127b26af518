using System.Net.Sockets;
using Microsoft.Extensions.Hosting.Systemd;

namespace Hotplugger.Daemon;

/// <summary>
/// Tells systemd how the daemon is doing. The library's own lifetime is not used: it says nothing
/// unless the parent process is systemd, and knows of no status line or watchdog.
/// </summary>
internal sealed class ServiceManager
{
    private readonly SystemdNotifier _notifier = new();
    private string? _status;

    public void Ready() => Send(ServiceState.Ready);

    public void Stopping() => Send(ServiceState.Stopping);

    public void Status(string text)
    {
        if (Interlocked.Exchange(ref _status, text) != text)
        {
            Send(new ServiceState($"STATUS={text}"));
        }
    }

    /// <summary>It has its own thread because a timer would wake the thread pool's three for each beat.</summary>
    /// <param name="busyFor">How long the daemon has been stuck on one piece of work.</param>
    public void StartWatchdog(Func<TimeSpan> busyFor)
    {
        if (
            !long.TryParse(Environment.GetEnvironmentVariable("WATCHDOG_USEC"), out long microseconds)
            || microseconds <= 0
        )
        {
            return;
        }

        if (Environment.GetEnvironmentVariable("WATCHDOG_PID") is { } pid && pid != Environment.ProcessId.ToString())
        {
            return;
        }

        var interval = TimeSpan.FromMicroseconds(microseconds / 2);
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
