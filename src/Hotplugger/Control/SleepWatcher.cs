using Hotplugger.Control.Methods;
using Hotplugger.Linux;
using Hotplugger.Pipeline;
using Hotplugger.Pipeline.Coordination;

namespace Hotplugger.Control;

/// <summary>
/// Follows hotplugger-sleep.service, whose folder in /run is there from just before a sleep until it has ended or
/// failed. As systemd keeps that state, no daemon can miss a wake, and one that starts in between knows of the sleep.
/// </summary>
/// <param name="seen">Is told at each look whether the host is asleep.</param>
internal sealed class SleepWatcher(Coordinator coordinator, TimeProvider time, Action<bool> seen)
{
    /// <summary>The unit allows three seconds, of which its program needs some to start and end.</summary>
    private static readonly TimeSpan Limit = TimeSpan.FromSeconds(2.3);

    private const string Parent = "/run";
    private const string Marker = "hotplugger-sleep";

    private static readonly TimeSpan Glance = TimeSpan.FromMilliseconds(20);

    /// <summary>Only the coordinator's task touches it.</summary>
    private IDisposable? _watch;

    /// <summary>Tells the coordinator whether the host is asleep, and from then on when it wakes.</summary>
    public Task LookAsync() => coordinator.SetAsleepAsync(IsAsleep);

    /// <summary>Returns the devices that are still in VMs when the time is up, although they should not be.</summary>
    public async Task<DevicesReply> PrepareAsync()
    {
        var deadline = time.Now() + Limit;
        await LookAsync();
        while (true)
        {
            var (inVms, arePortsHeld) = await coordinator.AskAboutSleepAsync();
            if ((inVms.Count == 0 && arePortsHeld) || time.Now() >= deadline)
            {
                return new DevicesReply(Reports.Statuses(inVms));
            }

            await Task.Delay(Glance, time);
        }
    }

    private bool IsAsleep()
    {
        // Watching first leaves no moment in which the wake could pass unseen.
        _watch ??= Inotify.Watch(Parent, FileEvents.Deleted, OnChange);
        bool isAsleep = _watch is not null && Directory.Exists($"{Parent}/{Marker}");
        if (!isAsleep)
        {
            _watch?.Dispose();
            _watch = null;
        }

        seen(isAsleep);
        return isAsleep;
    }

    private void OnChange(FileEvents events, string name)
    {
        if (name is Marker or "")
        {
            _ = LookAsync();
        }
    }
}
