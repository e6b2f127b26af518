using System.Collections.Immutable;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Usb;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline.Ports;

internal sealed record Decision(PortState Next, IReadOnlyList<Effect> Effects);

/// <summary>Decides what is to be done on one port. It touches nothing.</summary>
internal static class PortPlan
{
    /// <param name="cause">Why the scene has changed since the last decision, if it has.</param>
    public static Decision Decide(
        PortState port,
        IEnumerable<PortEvent> events,
        Scene scene,
        Cause? cause,
        TimeSpan now
    )
    {
        var next = events.Aggregate(port, (known, happened) => PortRecord.After(known, happened, scene, now));
        next = next with { Wanted = scene.Matcher.WantedOn(next.Port, next.Device?.Usb, next.Wanted) };
        next = WithoutLapsedExpected(next, scene, now);
        next = WithTarget(next, scene, cause, now);
        next = WithExpected(next, scene, now);
        next = WithHold(next, scene, now);
        next = WithRecallForSleep(next, scene, now);
        next = next with { Wishes = [.. WishesOf(next, scene, now)] };
        next = WithHostJob(next, scene, now);
        next = WithWaits(next, scene);
        next = WithLook(next, scene, now);
        next = next with { LookAgainAt = NextMoment(next, now) };
        if (next.Device is { } device && scene.Phase == Phase.Running)
        {
            next = next with { Device = device with { Status = DeviceStatus.Of(next, device, scene) } };
        }

        return new Decision(next, [.. PortChanges.Between(port, next, scene)]);
    }

    private static PortState WithTarget(PortState port, Scene scene, Cause? cause, TimeSpan now)
    {
        if (port.Device is not { } device)
        {
            return port;
        }

        var target = PortRules.TargetOf(port, device, scene);
        if (target?.Id != device.Target)
        {
            var delay = target is null ? TimeSpan.Zero : scene.Matcher.SettingsFor(device.Usb, target.Config).Delay;
            device = device.WithoutRefusal() with
            {
                Target = target?.Id,
                DelayedUntil = now + delay,
                Cause = device.Status is null ? device.Cause : cause ?? device.Cause,
                LostMount = device.Target is null ? device.LostMount : null,
            };

            // A VM that only hangs up and lets us in again has not started anew.
            bool isFreshStart =
                cause is not null && target is not null && port.History.HungUp != (target.Id, target.ProcessId);
            port = isFreshStart ? port with { History = port.History.Cleared() } : port;
        }

        // Its VM's own state is the reason then, and says when that is over.
        if (target is { TakesDevices: false } && device.Refusal?.Kind == RefusalKind.Later)
        {
            device = device.WithoutRefusal();
        }

        port = port with { Device = device };
        if (port.Guest is not { Stage: Stage.Working or Stage.Released } guest)
        {
            return port;
        }

        var stage = guest.Vm == device.Target ? Stage.Working : guest.Stage;
        port = port.With(guest, guest with { Stage = stage, Announced = guest.Announced ?? device.Named });
        return port with { Device = device with { LastUser = LastUser.Vm } };
    }

    private static bool ComesBack(PortState port, TimeSpan now) =>
        port.History.Reconnects.LeavesWithItsDriver || now < port.PowerCycledUntil;

    private static PortState WithoutLapsedExpected(PortState port, Scene scene, TimeSpan now)
    {
        bool stillHolds = ComesBack(port, now) || scene.IsAroundSleep;
        return port with { Expected = stillHolds ? scene.IfUp(port.Expected)?.Id : null };
    }

    private static PortState WithExpected(PortState port, Scene scene, TimeSpan now)
    {
        if (port.Device is not { } device)
        {
            return port;
        }

        bool isInSleep =
            (scene.IsAsleep && (device.IsOwed || port.Guest is not null))
            || (scene.IsAroundSleep && port.Expected is not null);
        return port with { Expected = ComesBack(port, now) || isInSleep ? device.Target : null };
    }

    private static PortState WithHold(PortState port, Scene scene, TimeSpan now)
    {
        // A hold that overtook the probe for its drivers would leave a device with the host, and with none.
        if (port.Port.IsRoot || port.Runs<Job.SetHold>() || port.Runs<Job.GiveBack>())
        {
            return port;
        }

        bool isToBeHeld = PortRules.IsToBeHeld(port, scene, now);
        bool isDue = port.Claim.Hold switch
        {
            Hold.Open => isToBeHeld,
            Hold.Held => !isToBeHeld || port.Claim.Edition != scene.Topology.Edition,
            _ => !isToBeHeld || port.Claim.Pause.Until <= now,
        };
        if (!isDue)
        {
            return port;
        }

        port = port.Start(new Job.SetHold(port.Port, isToBeHeld, scene.Topology.Edition));
        return isToBeHeld && port.Device is { } device ? port with { Device = device with { IsOwed = true } } : port;
    }

    /// <summary>
    /// At a wake the kernel offers each device that it had to reset to the host's drivers, and QEMU resets each that it has
    /// lost. Where the two meet, the kernel can oops. So once its port is held, a device leaves its VM before the sleep.
    /// A disk stays: an idle one survives in QEMU, and a fresh plug would cost the guest its mount.
    /// </summary>
    private static PortState WithRecallForSleep(PortState port, Scene scene, TimeSpan now) =>
        scene.IsAsleep && port.Device is { Usb.IsDisk: false } && !port.Runs<Job.SetHold>()
            ? GuestRecord.Recall(port, Cause.Sleep, now)
            : port;

    private static IEnumerable<Wish> WishesOf(PortState port, Scene scene, TimeSpan now)
    {
        foreach (var guest in port.Guests)
        {
            bool mayTry = guest.NextDetach <= now && scene[guest.Vm].Readiness is not Readiness.Silent;
            if (mayTry && PortRules.MustLeave(guest, port, scene) && !PortRules.AwaitsLull(guest, port, scene))
            {
                yield return new Wish(guest.Vm, guest.Key, IsToAttach: false);
            }
        }

        if (port is not { Device: { Target: { } target } device, Guest: null } || !scene[target].TakesDevices)
        {
            yield break;
        }

        bool isDue = device.DelayedUntil <= now && device.Pause.Until <= now && port.History.NotBefore <= now;
        if (
            isDue
            && scene is { IsAsleep: false, Phase: Phase.Running }
            && !IsHostAtWork(port)
            && !scene.StuckLanes.Contains(port.Port)
        )
        {
            yield return new Wish(target, device.Key, IsToAttach: true);
        }
    }

    private static bool IsHostAtWork(PortState port) =>
        port.Running.Any(job => job is Job.Prepare or Job.Unbind or Job.GiveBack);

    private static PortState WithHostJob(PortState port, Scene scene, TimeSpan now)
    {
        // An attach that is due does all of this itself.
        if (port.Device is not { } device || IsHostAtWork(port) || port.Guest?.Stage == Stage.Taking)
        {
            return port;
        }

        bool isForHost = PortRules.IsForHost(port, scene, now);
        if (isForHost && !device.IsOwed && port.Guest is null)
        {
            port = port with { Device = device = device with { LastUser = LastUser.Host } };
        }

        if (port.Wishes.Any(wish => wish.IsToAttach))
        {
            return port;
        }

        if (isForHost && device.IsOwed)
        {
            var giveBack = new Job.GiveBack(
                device.Usb,
                IsInNoVm: device.WasLetGo && port.Guest is null,
                device.IsUnprepared
            );
            bool isDue = !port.MayBeHeld && port.Pause.Until <= now;
            return isDue ? port.Start(giveBack) with { Device = device with { IsOwed = false } } : port;
        }

        // A VM that merely says that it has a device which is not its own must not cost the host that device.
        if (scene.Phase != Phase.Running || (port.Guest is not null && !port.WorksInTarget))
        {
            return port;
        }

        if (device is { IsUnprepared: true, Refusal: null } && !isForHost && port.Pause.Until <= now)
        {
            bool isInNoVm = port.Guest is null && (device.WasLetGo || device.LastUser == LastUser.Nobody);
            return port.Start(new Job.Prepare(device.Usb, isInNoVm));
        }

        // In its VM too, as a driver whose module had to be loaded first binds after the attach.
        bool isPutOff = device.Refusal?.Kind is RefusalKind.Busy or RefusalKind.Later && now < device.Pause.Until;
        var keeper = device.MayHaveDrivers && !isPutOff ? PortRules.KeeperOf(port, scene) : null;
        if (keeper is null || !(port.WorksInTarget || PortRules.AsksForHold(keeper, port)))
        {
            return port;
        }

        var rights = GuestRecord.RightsAgainst(scene.Matcher.SettingsFor(device.Usb, keeper.Config), port, device, now);
        return port.Start(new Job.Unbind(device.Usb, rights));
    }

    /// <summary>These ask one cheap question again and again, so that waiting costs next to nothing.</summary>
    private static PortState WithWaits(PortState port, Scene scene)
    {
        if (port.Device is not { } device)
        {
            return port;
        }

        var use = device.Refusal?.Use is { GoesOn: not null } watchable ? watchable : null;
        bool needsLull =
            port.Guest is { } guest
            && PortRules.AwaitsLull(guest, port, scene)
            && PortRules.MustLeave(guest, port, scene);
        port = port.Drop(job =>
            job is Job.AwaitFree wait ? wait.Use.Description != use?.Description : job is Job.AwaitLull && !needsLull
        );
        if (use is not null && !port.Runs<Job.AwaitFree>())
        {
            port = port.Start(new Job.AwaitFree(device.Usb, use));
        }

        bool mayAsk = port.Guest is { } holder && scene[holder.Vm].Readiness.Answers;
        return needsLull && mayAsk && !port.Runs<Job.AwaitLull>() ? port.Start(new Job.AwaitLull(device.Usb)) : port;
    }

    private static PortState WithLook(PortState port, Scene scene, TimeSpan now)
    {
        var ownership = port.Wanted.Ownership;
        bool needsLook =
            port.Unread is not null
            || ownership == Ownership.Unknown
            || ownership.IsProvisional
            || scene.Topology.Unsettled.Contains(port.Port);
        bool isDue =
            needsLook
            && scene.Phase == Phase.Running
            && port.Pause.Until <= now
            && !port.Runs<Job.Look>()
            && !IsHostAtWork(port);
        return isDue ? port.Start(new Job.Look(port.Port)) with { Pause = port.Pause.Longer(now) } : port;
    }

    private static TimeSpan? NextMoment(PortState port, TimeSpan now)
    {
        ImmutableArray<TimeSpan?> moments =
        [
            port.Pause.Until,
            port.PowerCycledUntil,
            port.Claim.Pause.Until,
            port.Device?.DelayedUntil,
            port.Device?.Pause.Until,
            port.Device is null ? null : port.History.NotBefore,
            port.Device is null ? null : port.History.RecentUse?.Until,
            .. port.Guests.Select(guest => (TimeSpan?)guest.NextDetach),
        ];
        return moments.Where(moment => moment > now && moment != Pause.Never).Min();
    }
}
