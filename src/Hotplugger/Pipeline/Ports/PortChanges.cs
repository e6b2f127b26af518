namespace Hotplugger.Pipeline.Ports;

/// <summary>Derives all effects from the difference between two states of a port, so that none is forgotten or comes twice.</summary>
internal static class PortChanges
{
    /// <summary>A device is often unreadable for a moment while it comes or goes, and a port claimed while a daemon ends.</summary>
    private const int QuietTries = 4;

    public static IEnumerable<Effect> Between(PortState before, PortState after, Scene scene)
    {
        foreach (var job in after.Running.Where(job => !before.Runs(job)))
        {
            yield return job;
        }

        foreach (var wish in after.Wishes.Where(wish => !before.Wishes.Contains(wish)))
        {
            yield return new Effect.Wake(wish.Vm);
        }

        foreach (
            var guest in after.Guests.Where(guest =>
                guest.Announced is not null && Find(before, guest)?.Announced is null
            )
        )
        {
            if (guest.Address is { } address)
            {
                yield return new Effect.Placed(after.Port, scene[guest.Vm].Config, address);
            }

            // One that is only now known to work there has yet to be watched.
            if (Find(before, guest)?.Stage == Stage.Working)
            {
                yield return new Effect.Wake(guest.Vm);
            }
        }

        foreach (
            var notice in Plugs(before, after)
                .Concat(Moves(before, after, scene))
                .Concat(Troubles(before, after, scene))
        )
        {
            yield return new Effect.Tell(notice);
        }
    }

    private static Guest? Find(PortState port, Guest guest) =>
        port.Guests.FirstOrDefault(other => other.Vm == guest.Vm && other.Key == guest.Key);

    private static IEnumerable<Notice> Plugs(PortState before, PortState after)
    {
        if (before.Device?.Key == after.Device?.Key)
        {
            yield break;
        }

        if (before.Device is { } gone)
        {
            yield return new(NoticeKind.Unplugged, $"{gone.Named} is unplugged", gone.Status?.Vm, gone.Named);
        }

        if (after.Device is not { Named: var device })
        {
            yield break;
        }

        yield return new(
            NoticeKind.Plugged,
            $"{device} is plugged in",
            after.Wanted.Owners is [var first, ..] ? first.Name : null,
            device
        );
        if (after.History.Reconnects.LeavesWithItsDriver && !before.History.Reconnects.LeavesWithItsDriver)
        {
            yield return new(
                NoticeKind.Warning,
                $"{device} disconnects when its host driver is taken off, so host drivers are kept off that port while its VM runs"
            );
        }
    }

    private static IEnumerable<Notice> Moves(PortState before, PortState after, Scene scene)
    {
        foreach (var guest in before.Guests)
        {
            string vm = scene[guest.Vm].Name;
            var next = Find(after, guest);
            var cause = after.Device?.Key == guest.Key ? after.Device.Cause : Cause.Unplugged;
            if (guest.Announced is { } left && next?.Announced is null && scene.Phase == Phase.Running)
            {
                yield return new(NoticeKind.Detached, $"Detached {left} from {vm}: {cause.Text}", vm, left)
                {
                    Reason = cause.Reason,
                };
            }

            // A device that is merely found in a VM was attached by an earlier daemon, which said so.
            if (guest.Stage != Stage.Adding || next?.Announced is not { } come || after.Device is not { } device)
            {
                continue;
            }

            string? text = DeviceStatus.Join($"Attached {come} to {vm}", DeviceStatus.RemarkOn(next, device));
            yield return new(NoticeKind.Attached, $"{text}", vm, come) { Reason = cause.Reason };
            if (DeviceStatus.RemarkOnMount(device) is { } remark)
            {
                yield return new(NoticeKind.Warning, $"{come} is back in {vm}, but {remark}", vm, come);
            }
        }
    }

    private static IEnumerable<Notice> Troubles(PortState before, PortState after, Scene scene)
    {
        if (after is { Unread: not (null or ""), Pause.Tries: QuietTries } && before.Pause.Tries < QuietTries)
        {
            yield return new(
                NoticeKind.Warning,
                $"Cannot read the device on {scene.Topology.NameOf(after.Port)} ({after.Unread}); still trying"
            );
        }

        if (after.Claim.Pause.Tries == QuietTries && before.Claim.Pause.Tries < QuietTries)
        {
            yield return new(
                NoticeKind.Warning,
                $"Cannot reserve {scene.Topology.NameOf(after.Port)} ({after.Claim.Problem}); host drivers will bind there before they are taken off"
            );
        }

        if (
            after.Device is not { Status: { } status, Named: var device }
            || (before.Device?.Key == after.Device.Key && before.Device.Status == status)
        )
        {
            yield break;
        }

        if (status.IsBlocked)
        {
            yield return new(
                NoticeKind.Blocked,
                $"Cannot attach {device} to {status.Vm}: {status.Reason}",
                status.Vm,
                device
            );
        }
        else if (
            status.State == ReportedState.Waiting
            || (after.WorksInTarget && DeviceStatus.WhyDiskStays(after, scene) is not null)
        )
        {
            yield return new(NoticeKind.Waiting, $"{device} waits: {status.Reason}", status.Vm, device);
        }
    }
}
