using Hotplugger.Config;
using Hotplugger.Pipeline.HostWork;
using Hotplugger.Pipeline.Intake;
using Hotplugger.Pipeline.Records;
using Hotplugger.Usb;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline.Planning;

internal enum Phase
{
    Running,

    /// <summary>The daemon stops for good, so what no VM has goes back to the host.</summary>
    Stopping,

    /// <summary>Another daemon follows at once, so reserved devices are not to go to the host in between.</summary>
    Restarting,
}

/// <summary>Works out what follows from each change in the ledger, and sets the host worker and the attachers going.</summary>
internal sealed class Planner(
    Ledger ledger,
    HostWorker worker,
    RetrySchedule retries,
    Announcer announcer,
    TimeProvider time
)
{
    public Phase Phase { get; set; }

    public void SettleAll()
    {
        foreach (var port in ledger.TakeUnsettled())
        {
            if (ledger.DeviceAt(port) is { } device)
            {
                Settle(device);
            }
            else if (!port.IsRoot && (Phase != Phase.Running || !ledger.Unread.Contains(port)))
            {
                ledger.Reservations.Reconcile(port, isWanted: HoldOn(port) is not null, worker);
            }
        }
    }

    /// <summary>A running VM keeps what it has, also while that is mended. Otherwise the first running one in the file gets it.</summary>
    private TrackedVm? ChooseTarget(TrackedDevice device)
    {
        var state = device.State;
        bool isBetweenPlugs = state.IsBeingReplugged && (state.NeedsFreshPlug || state.Holder is null);
        var keeper = isBetweenPlugs ? device.Target : state.Holder;
        keeper ??= ledger.Holds.Kept(device.Port, HoldCause.Sleep)?.For;
        if (keeper is { IsUp: true } && device.Owners.Contains(keeper))
        {
            return keeper;
        }

        return device.IsUndecided ? null : device.Owners.FirstOrDefault(vm => vm.IsUp);
    }

    /// <summary>A refusal that passes by itself does not count, as the device's own leaving brings one.</summary>
    private static bool IsPadOnItsWay(TrackedDevice device)
    {
        bool isRefused = device.Refusal is { Kind: not RefusalKind.Later } || device.History.HasGivenUp;
        return device.History.Reconnects.LeavesWithItsDriver && !isRefused;
    }

    private static void WakeAttacher(TrackedDevice device)
    {
        var state = device.State;
        if (state.Holder is null)
        {
            device.Target?.Wake.Send();
        }
        else if (state.Holder != device.Target || state.Custody is Custody.Broken or Custody.Recalled)
        {
            state.Holder.Wake.Send();
        }
    }

    private void Settle(TrackedDevice device)
    {
        var target = ChooseTarget(device);
        if (target != device.Target)
        {
            var delay = target is null ? TimeSpan.Zero : ledger.Matcher.SettingsFor(device.Usb, target.Config).Delay;
            device.SetTarget(target, delay, time.Now());
            device.Cause = ledger.Cause;
        }
        KeepPortIfNeeded(device);

        // While a device of the host's is on it, the port is the host's, so that late drivers can bind.
        var reserver = device.Owners.Count > 0 ? HoldOn(device.Port)?.For.Config : null;
        bool wasInUse = reserver is not null && WasInUse(device, reserver);
        bool isReserved = reserver is not null && !device.Drivers.AreInUse && !wasInUse;

        // A reservation that overtook the probe for its drivers would leave it with the host, and with none.
        bool isBeingGivenBack = device.State.Custody == Custody.Returning && device.Drivers.IsBeingChanged;
        if (!isBeingGivenBack)
        {
            ledger.Reservations.Reconcile(device.Port, isReserved, worker);
        }

        TakeOutForSleep(device);
        WakeAttacher(device);

        if (NextEvent(device, isReserved) is { } next)
        {
            device.Apply(next);
        }

        StartHostJob(device, reserver);
        AllowWakeUp(device);
        if (device.Ownership.IsProvisional || (wasInUse && !device.Drivers.IsUseWatched))
        {
            retries.Add(device.Port);
        }

        if (Phase == Phase.Running)
        {
            announcer.Update(device, ledger.StatusOf(device));
        }
    }

    private bool WasInUse(TrackedDevice device, VmConfig vm) =>
        device.UseKeepingItFrom(ledger.Matcher.SettingsFor(device.Usb, vm), time.Now()) is not null;

    private void KeepPortIfNeeded(TrackedDevice device)
    {
        ledger.Holds.End(device.Port, HoldCause.Pad);
        if (device.Target is not { } target)
        {
            return;
        }
        if (IsPadOnItsWay(device))
        {
            ledger.Holds.Keep(device.Port, new PortHold(HoldCause.Pad, target));
        }
        if (ledger.Sleep.IsOn && device.State.Custody is not (Custody.New or Custody.Host))
        {
            ledger.Holds.Keep(device.Port, new PortHold(HoldCause.Sleep, target));
        }
    }

    /// <summary>Only once its port is reserved, as QEMU offers a device that it gives up to the host's drivers.</summary>
    private void TakeOutForSleep(TrackedDevice device)
    {
        bool isDue = ledger.Sleep.IsOn && device.State.Custody == Custody.InVm && HostSleep.MustLeave(device);
        if (isDue && !ledger.Reservations.IsBeingChanged(device.Port))
        {
            ledger.Recall(device, Cause.Sleep);
        }
    }

    /// <summary>Once it has come to rest, so that no attach waits for this.</summary>
    private void AllowWakeUp(TrackedDevice device)
    {
        var custody = device.State.Custody;
        bool isKeptFromHost = custody == Custody.InVm || (custody == Custody.Reserved && device.IsGoingNowhere);
        if (device.Drivers.HaveNotAllowedWakeUp && isKeptFromHost)
        {
            worker.AllowWakeUp(device.Usb);
        }
        if (isKeptFromHost || custody == Custody.Host)
        {
            device.Drivers.HaveNotAllowedWakeUp = false;
        }
    }

    private DeviceEvent? NextEvent(TrackedDevice device, bool isReserved)
    {
        if (device.State.Holder is { } holder)
        {
            return !isReserved && holder.ObstacleTo(device.Key) is not null ? new DeviceEvent.VmIsStuck() : null;
        }

        if (isReserved)
        {
            return device.Drivers.MayBeBound ? null : new DeviceEvent.KeptFromHost();
        }

        return IsHosts(device) ? new DeviceEvent.LeftToHost() : null;
    }

    private void StartHostJob(TrackedDevice device, VmConfig? reserver)
    {
        if (device.Drivers.IsBeingChanged || device.Drivers.IsPutOff)
        {
            return;
        }

        if (NeedsGivingBack(device) && !ledger.Reservations.MayBeReserved(device.Port))
        {
            device.Drivers.IsBeingChanged = true;
            worker.GiveBack(device.Usb, isInNoVm: device.State is { WasLetGo: true, Holder: null });
        }
        else if (device.Drivers.MayBeBound && !IsBetweenVms(device) && KeeperOf(device, reserver) is { } keeper)
        {
            device.Drivers.IsBeingChanged = true;
            device.Drivers.IsUnbindingOutdated = false;
            var settings = ledger.Matcher.SettingsFor(device.Usb, keeper);
            worker.Unbind(device.Usb, device.RightsAgainst(settings, time.Now()));
        }
    }

    /// <summary>The next VM's attacher is about to take it, which removes any driver too.</summary>
    private bool IsBetweenVms(TrackedDevice device)
    {
        bool isDue =
            device.Target?.Readiness is Readiness.Ready or Readiness.Paused
            && device.Due <= time.Now()
            && !ledger.Sleep.IsOn;
        return isDue && device.State.WasLetGo && ledger.Matcher.IsSwitched(device.Port);
    }

    private bool IsHosts(TrackedDevice device) =>
        Phase == Phase.Stopping || (Phase == Phase.Running && device.IsGoingNowhere);

    private bool NeedsGivingBack(TrackedDevice device) =>
        device.State.Custody switch
        {
            Custody.Returning => IsHosts(device),
            Custody.Stranded => device.State.LastUser != LastUser.Host,
            _ => false,
        };

    /// <summary>The VM for whose sake host drivers are kept off the device now.</summary>
    private VmConfig? KeeperOf(TrackedDevice device, VmConfig? reserver)
    {
        if (device.State.Holder is not { } holder)
        {
            return reserver;
        }

        // A driver whose module had to be loaded first binds after the attach. A VM that merely
        // says it has a device that is not its own must not cost the host that device.
        bool isInItsVm =
            holder == device.Target
            && device.State.Custody is Custody.Attaching or Custody.InVm or Custody.Recalled or Custody.Broken;
        return isInItsVm && Phase == Phase.Running ? holder.Config : null;
    }

    private PortHold? HoldOn(UsbPort port) =>
        Phase == Phase.Running && ledger.Topology.Exists(port) ? ledger.Holds.On(port) : null;
}
