using Hotplugger.Config;
using Hotplugger.Usb;
using Hotplugger.Usb.Drivers;
using Hotplugger.Usb.Guards;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline.Ports;

/// <summary>Says what is known of a port's devices in VMs, from the start of an attach to the report that ends it all.</summary>
internal static class GuestRecord
{
    public static PortState StartAttach(PortState port, Scene scene, TimeSpan now)
    {
        if (port.Device is not { Target: { } target } device)
        {
            return port;
        }

        var settings = scene.Matcher.SettingsFor(device.Usb, scene[target].Config);
        var options = new TakeOptions(
            RightsAgainst(settings, port, device, now),
            device.WasLetGo || IsBrandNew(device, now)
        );
        var socket = scene.Topology.NamesOf(port.Port);
        var job = new Job.Attach(device.Usb, settings, options, socket, scene.Matcher.PositionOf(port.Port, settings));
        return port.Start(job) with
        {
            Guests = port.Guests.Add(new Guest(target, device.Key, Stage.Taking)),
            History = port.History.Tried(now),
        };
    }

    public static PortState StartDetach(PortState port, Wish wish)
    {
        var guest = port.Guests.First(guest => guest.Vm == wish.Vm && guest.Key == wish.Device);
        return guest.Stage is Stage.Working or Stage.Released
            ? port.With(guest, guest with { Stage = Stage.Leaving })
            : port;
    }

    /// <param name="vm">With the device's quirks applied.</param>
    public static HostsRights RightsAgainst(VmConfig vm, PortState port, Plugged device, TimeSpan now)
    {
        if (port.Guest is not null)
        {
            return HostsRights.OfDeviceInVm(vm.TakeBusy);
        }

        bool programsCount = !vm.TakeBusy && device.LastUser == LastUser.Host;
        return new HostsRights(KeepsWhatIsBusy: !vm.TakeBusy, programsCount, HasHadTime: !IsBrandNew(device, now))
        {
            RecentUse = vm.TakeBusy ? null : port.History.UseKeeping(device.Usb, now),
            MayReadLabels = !vm.TakeBusy && vm.Reserve != Reserve.Always && device.LastUser != LastUser.Vm,
        };
    }

    public static PortState Release(PortState port) =>
        port.Guest is { Stage: Stage.Working } guest ? port.With(guest, guest with { Stage = Stage.Released }) : port;

    public static PortState Recall(PortState port, Cause cause, TimeSpan now)
    {
        if (port.Guest is not { Stage: Stage.Working } guest)
        {
            return port;
        }

        port = port.With(guest, guest with { Stage = Stage.Recalled, Announced = null });
        port = port.With(guest.Key, device => device with { Cause = cause, LostMount = null });
        return port with { History = port.History.ForgivenIfItWorked(now) };
    }

    /// <summary>For a device that is on its way, the host is asked whether a QEMU has it.</summary>
    public static PortState WindDown(PortState port) =>
        port
            .Guests.Where(guest => guest.Stage != Stage.Working)
            .Aggregate(port, (rest, guest) => Without(rest, guest, isConfirmed: false));

    public static PortState After(PortState port, PortEvent.Reported report, TimeSpan now)
    {
        if (report.Attach is { } attach)
        {
            port = AfterAttach(port, attach, report, now);
        }

        foreach (var guest in port.Guests.Where(guest => guest.Vm == report.Vm.Id))
        {
            port = AfterReport(port, guest, report, now);
        }

        // As after a restart of the daemon.
        foreach (var listed in report.Listed)
        {
            if (!port.Guests.Any(guest => guest.Vm == report.Vm.Id && guest.Key == listed.Key))
            {
                var found = new Guest(report.Vm.Id, listed.Key, listed.IsLive ? Stage.Working : Stage.Broken);
                port = port with
                {
                    Guests = port.Guests.Add(found with { Remark = listed.Remark, Address = listed.Address }),
                };
            }
        }

        return port;
    }

    private static bool IsBrandNew(Plugged device, TimeSpan now) =>
        device.LastUser == LastUser.Nobody && now < device.NewUntil;

    private static PortState AfterAttach(PortState port, Job.Attach attach, PortEvent.Reported report, TimeSpan now)
    {
        var key = attach.Device.Key;
        var vm = report.Vm;
        bool isCurrent = port.Runs(attach) && port.Device?.Target == vm.Id;
        var untaken = new Guest(vm.Id, key, Stage.Taking);
        bool wasHandedOver = !port.Guests.Contains(untaken);
        port = port.Drop(job => ReferenceEquals(job, attach)) with { Guests = port.Guests.Remove(untaken) };
        if (report.Refusal is not { } refusal)
        {
            return port;
        }

        // It has ended the connection, and so has neither carried the command out nor still has it.
        bool hasHungUp =
            wasHandedOver
            && refusal.Kind == RefusalKind.Later
            && refusal != Refusal.BeingUnplugged
            && vm.Readiness is not (Readiness.Silent or Readiness.NotNow)
            && !report.Listed.Any(listed => listed.Key == key);
        if (hasHungUp || (refusal.Kind == RefusalKind.Failed && vm.IsUp))
        {
            string error = hasHungUp
                ? $"the VM did not take it ({refusal.Reason}); see QEMU's own error output"
                : refusal.Reason;
            var history = port.History.Failed(error, now) with { HungUp = hasHungUp ? (vm.Id, report.Asked) : null };
            return port.With(key, device => device.WithoutRefusal()) with { History = history };
        }

        return isCurrent ? PortRecord.PutOff(port, key, refusal, now) : port;
    }

    private static PortState AfterReport(PortState port, Guest guest, PortEvent.Reported report, TimeSpan now)
    {
        var listed = report.Listed.FirstOrDefault(one => one.Key == guest.Key);
        bool wasDetached = report.Detached.Contains(guest.Key);

        // A VM that does not answer says nothing of its devices, so a command that runs late is still accounted for.
        bool isSilent = report.Vm.Readiness is Readiness.Silent;
        var fault = report.Vm.IsUp && !wasDetached ? report.Faults.GetValueOrDefault(guest.Key) : null;
        if (listed is null && !isSilent)
        {
            return AfterLeaving(port, guest, wasDetached ? null : fault ?? DeviceFault.Dropped, report, now);
        }

        var next = listed is null ? guest : guest with { Remark = listed.Remark, Address = listed.Address };
        if (wasDetached)
        {
            next = next with
            {
                Obstacle = report.Refusal?.Reason ?? "the VM has not let go of it",
                NextDetach = now + Backoff.Poll,
            };
        }

        // By the next try, its guest may be writing again.
        if (next.Stage == Stage.Leaving || (next.Stage == Stage.Released && isSilent))
        {
            next = next with { Stage = Stage.Working };
        }

        port = next == guest ? port : port.With(guest, next);
        fault = listed?.IsLive == false ? fault ?? DeviceFault.Lost : fault;
        if (
            fault is not null
            && next.Stage != Stage.Broken
            && (next.Stage != Stage.Recalled || listed?.IsLive == false)
        )
        {
            port = Blame(port, next, fault, report, now);
            return port.With(next, next with { Stage = Stage.Broken, Fault = fault, Announced = null });
        }

        if (next.Stage != Stage.Adding || listed is null)
        {
            return port;
        }

        port = port.With(next, next with { Stage = Stage.Working }).With(guest.Key, device => device.WithoutRefusal());
        return port with { History = port.History.Attached(now) };
    }

    /// <param name="fault">Null if we have taken it out.</param>
    private static PortState AfterLeaving(
        PortState port,
        Guest guest,
        DeviceFault? fault,
        PortEvent.Reported report,
        TimeSpan now
    )
    {
        if (!report.Vm.IsUp)
        {
            port = port.With(guest.Key, device => device with { Cause = Cause.Stopped(report.Vm.Name) });
        }
        else if (fault is not null && port.Device?.Target == guest.Vm)
        {
            port = Blame(port, guest, fault, report, now);
        }

        return Without(port, guest, isConfirmed: report.Vm.Readiness.Answers);
    }

    /// <summary>For a device that has stopped working. An attach that was refused has been counted already.</summary>
    private static PortState Blame(
        PortState port,
        Guest guest,
        DeviceFault fault,
        PortEvent.Reported report,
        TimeSpan now
    )
    {
        bool wasAdded = guest.Stage == Stage.Adding && report is { Attach: not null, Refusal: null };
        if (port.Device?.Key != guest.Key || !(wasAdded || guest.Stage == Stage.Working))
        {
            return port;
        }

        // QEMU lets the host's drivers bind when it closes a device.
        port = port.With(guest.Key, device =>
            device with
            {
                Cause = fault.ToCause(),
                LostMount = device.Usb.IsDisk ? fault.Cause : null,
                MayHaveDrivers = true,
            }
        );
        return port with { History = port.History.Dropped(fault, now) };
    }

    private static PortState Without(PortState port, Guest guest, bool isConfirmed)
    {
        port = port with { Guests = port.Guests.Remove(guest) };
        return port.With(guest.Key, device =>
            device with
            {
                MayHaveDrivers = true,
                IsOwed = true,
                WasLetGo = isConfirmed,
            }
        );
    }
}
