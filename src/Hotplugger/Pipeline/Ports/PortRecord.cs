using Hotplugger.Pipeline.Intake;
using Hotplugger.Usb;
using Hotplugger.Usb.Drivers;
using Hotplugger.Usb.Guards;

namespace Hotplugger.Pipeline.Ports;

/// <summary>Says what is known of a port after an event. <see cref="GuestRecord"/> has the part for VMs' reports.</summary>
internal static class PortRecord
{
    private static readonly TimeSpan LongestPauseForHold = TimeSpan.FromSeconds(30);

    public static PortState After(PortState port, PortEvent happened, Scene scene, TimeSpan now) =>
        happened switch
        {
            PortEvent.Scanned scan => AfterScan(port, scan.IsForAttributes),
            PortEvent.Read read => AfterReading(port.Drop(job => job is Job.Look), read.Reading, scene, now),
            PortEvent.Done { Result.Job: Job.Attach attach } done => AfterTake(port, attach, done.Result.Refusal, now),
            PortEvent.Done done when port.Runs(done.Result.Job) => AfterJob(port, done.Result, now),
            PortEvent.Granted { Wish.IsToAttach: true } => GuestRecord.StartAttach(port, scene, now),
            PortEvent.Granted granted => GuestRecord.StartDetach(port, granted.Wish),
            PortEvent.MayFit => port with { Device = port.Device?.ToBeTriedNow() },
            PortEvent.Reported report => GuestRecord.After(port, report, now),
            PortEvent.Moved => AfterMove(port),
            PortEvent.PowerCycled => port with
            {
                PowerCycledUntil = now + PortPower.LongestCycle,
                History = port.History.BeforeMove(),
            },
            PortEvent.Released => GuestRecord.Release(port),
            PortEvent.Recalled recall => GuestRecord.Recall(port, recall.Cause, now),
            PortEvent.Forgiven => port with { History = port.History.Forgiven(), Device = port.Device?.ToBeTriedNow() },
            PortEvent.SleepChanged change => port with
            {
                History = port.History.AfterSleepChanged(change.IsAsleep, now),
            },
            PortEvent.WoundDown => GuestRecord.WindDown(port),
            _ => port,
        };

    /// <summary>A use that can be watched is not tried again until it ends.</summary>
    public static PortState PutOff(PortState port, DeviceKey key, Refusal refusal, TimeSpan now)
    {
        bool waitsForEvent = refusal.Kind == RefusalKind.Unsupported || refusal.Use?.GoesOn is not null;
        port = port.With(key, device =>
            device with
            {
                Refusal = refusal,
                Pause = waitsForEvent ? device.Pause with { Until = Pause.Never } : device.Pause.Longer(now),
            }
        );
        return NoteUse(port, refusal.Use, now);
    }

    private static PortState AfterScan(PortState port, bool isForAttributes)
    {
        port = port with { Unread = port.Device is null ? port.Unread ?? "" : null };
        return port.Drop(job => job is Job.Look).Start(new Job.Look(port.Port, isForAttributes));
    }

    private static PortState AfterMove(PortState port)
    {
        port = port.Drop(job => job is Job.Attach or Job.Unbind);
        return port with { History = port.History.BeforeMove(), Device = port.Device?.WithoutRefusal() };
    }

    private static PortState AfterReading(PortState port, PortRead read, Scene scene, TimeSpan now)
    {
        var found = read.Reading.Device;
        if (port.Device is { } known && known.Key == found?.Key)
        {
            return port with { Device = Refreshed(known, found, read) };
        }

        if (port.Device is not null)
        {
            port = port.Drop(job => job is Job.OfDevice) with { Device = null, History = port.History.Left(now) };
        }

        if (found is not null && read.Topology.BusOf(port.Port) is { } bus)
        {
            return AfterArrival(
                port,
                new NamedDevice(found, bus.StableName(port.Port), bus.DevPath(port.Port)),
                read,
                scene,
                now
            );
        }

        return port with
        {
            Unread = read.Reading == default ? null : read.Reading.Problem ?? "its controller cannot be read",
        };
    }

    private static Plugged Refreshed(Plugged device, UsbDevice found, PortRead read)
    {
        device = device with { MayHaveDrivers = read.HasHostDrivers };
        if (!ReferenceEquals(found.Attributes, device.Usb.Attributes))
        {
            device = device with
            {
                Named = device.Named with { Usb = device.Usb with { Attributes = found.Attributes } },
                Cause = read.Reasons.HasFlag(LookReasons.Attributes) ? Cause.Config : device.Cause,
            };
        }

        // To give a device back that cannot work makes events too.
        bool mayHelp = read.Reasons.HasFlag(LookReasons.Uevent) && device.Refusal?.Kind != RefusalKind.Unsupported;
        return mayHelp ? device.ToBeTriedNow() : device;
    }

    private static PortState AfterArrival(PortState port, NamedDevice named, PortRead read, Scene scene, TimeSpan now)
    {
        bool isJustPlugged = read.Reasons.HasFlag(LookReasons.Uevent) && port.Unread is null;
        bool isOwed = read.WasUnderEarlierHand || port.MayBeHeld || port.Claim.LeftBare == named.Usb.Key;

        // Some controllers cut the power in a sleep, and find each device anew at the wake.
        bool isBackFromSleep = scene.IsAroundSleep && port.Expected is not null;
        var history =
            isBackFromSleep || now < port.PowerCycledUntil
                ? port.History with
                {
                    Reconnects = port.History.Reconnects.WithoutLeaving(),
                }
                : port.History;
        var device = new Plugged(
            named,
            isJustPlugged ? LastUser.Nobody : LastUser.Host,
            isJustPlugged ? Cause.Plugged : Cause.Config
        )
        {
            NewUntil = now + PortHistory.Moment,
            IsOwed = isOwed,
            IsUnprepared = isOwed && read.Reading.IsUnconfigured,
            MayHaveDrivers = read.HasHostDrivers,
            LostMount = isBackFromSleep && named.Usb.IsDisk ? "it connected anew after the host had slept" : null,
        };
        return port with { Device = device, Unread = null, Pause = default, History = history.Arrived(named.Usb, now) };
    }

    /// <summary>What it has done to the device holds also if nobody waits for it any more.</summary>
    private static PortState AfterTake(PortState port, Job.Attach attach, Refusal? refusal, TimeSpan now)
    {
        var key = attach.Device.Key;
        if (refusal?.Kind == RefusalKind.NeedsAddress)
        {
            return port.With(key, device =>
                device with
                {
                    Named = device.Named with { Usb = device.Usb with { GoesByAddress = true } },
                }
            );
        }

        // It may have left because its drivers were taken off.
        if (refusal == Refusal.BeingUnplugged)
        {
            return WithoutDrivers(port, key, now);
        }

        if (refusal is not null)
        {
            return port;
        }

        port = WithoutDrivers(port, key, now).With(key, device => device.WithoutRefusal());
        var awaited = port.Guests.FirstOrDefault(guest => guest == new Guest(attach.Vm.Endpoint, key, Stage.Taking));
        return awaited is null ? port : port.With(awaited, awaited with { Stage = Stage.Adding });
    }

    private static PortState AfterJob(PortState port, JobDone done, TimeSpan now)
    {
        port = port.Drop(job => ReferenceEquals(job, done.Job));
        return (done.Job, done.Refusal) switch
        {
            (Job.SetHold { IsHeld: false }, _) => port with
            {
                Claim = new Claim(Hold.Open) { LeftBare = done.Occupant },
            },
            (Job.SetHold job, null) => port with { Claim = new Claim(Hold.Held, job.Edition) },

            // The daemon before this one may still be letting go of the port.
            (Job.SetHold job, { } refusal) => port with
            {
                Claim = new Claim(
                    Hold.Refused,
                    job.Edition,
                    refusal.Reason,
                    port.Claim.Pause.Longer(now, LongestPauseForHold)
                ),
            },
            (Job.Prepare job, null) => port.With(job.Device.Key, device => device with { IsUnprepared = false }) with
            {
                Pause = default,
            },
            (Job.Prepare, _) => port with { Pause = port.Pause.Longer(now) },
            (Job.Unbind job, null) => WithoutDrivers(port, job.Device.Key, now)
                .With(job.Device.Key, WithoutBusyRefusal),
            (Job.Unbind job, { } refusal) => PutOff(port, job.Device.Key, refusal, now),
            (Job.GiveBack job, null) => AfterReturn(port, job.Device),
            (Job.GiveBack job, _) => port.With(job.Device.Key, device => device with { IsOwed = true }) with
            {
                Pause = port.Pause.Longer(now),
            },
            (Job.AwaitFree job, null) => NoteUse(port, job.Use, now)
                .With(job.Device.Key, device => device.WithoutRefusal()),
            (Job.AwaitFree job, _) => NoteUse(port, job.Use, now),
            (Job.AwaitLull, null) => GuestRecord.Release(port),
            _ => port,
        };
    }

    private static Plugged WithoutBusyRefusal(Plugged device) =>
        device.Refusal?.Kind == RefusalKind.Busy ? device.WithoutRefusal() : device;

    private static PortState AfterReturn(PortState port, UsbDevice usb)
    {
        port = port.With(usb.Key, device =>
            device with
            {
                MayHaveDrivers = true,
                IsUnprepared = false,
                LastUser = LastUser.Host,
            }
        );
        port = port with { Pause = default };

        // A hub's ports exist only now, and its first device can be enumerated a tenth of a second later.
        return usb.IsHub ? port.Start(new Job.Look(port.Port)) : port;
    }

    private static PortState WithoutDrivers(PortState port, DeviceKey key, TimeSpan now)
    {
        if (port.Device is { MayHaveDrivers: true } device && device.Key == key)
        {
            port = port with
            {
                History = port.History with { Reconnects = port.History.Reconnects.DriversRemoved(now) },
            };
        }

        return port.With(key, device => device with { MayHaveDrivers = false, IsOwed = true });
    }

    /// <summary>What the host does with a device behind its VM's back gives it no right to it.</summary>
    private static PortState NoteUse(PortState port, HostUse? use, TimeSpan now) =>
        port is { Device: { } device, Guest: null } && use is { MayComeBack: true }
            ? port with
            {
                History = port.History.Used(device.Usb, use, now),
            }
            : port;
}
