using Hotplugger.Config;
using Hotplugger.Pipeline.Attaching;
using Hotplugger.Pipeline.Health;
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
                ledger.Reservations.Reconcile(port, isWanted: ReserverOf(port) is not null, worker);
            }
        }
    }

    /// <summary>A running VM keeps what it has, also while that is mended. Otherwise the first running one in the file gets it.</summary>
    private TrackedVm? ChooseTarget(TrackedDevice device)
    {
        var state = device.State;
        bool isBroken = state.Custody is Custody.Broken or Custody.Stranded;
        var keeper = state.Fault is not null && (isBroken || state.Holder is null) ? device.Target : state.Holder;
        keeper ??= ledger.Sleep.Ports.KeeperOf(device.Port);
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
        else if (state.Holder != device.Target || state.Custody == Custody.Broken)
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
        }
        KeepPortIfNeeded(device);

        // While a device of the host's is on it, the port is the host's, so that late drivers can bind.
        var reserver = device.Owners.Count > 0 ? ReserverOf(device.Port) : null;
        bool isReserved = reserver is not null && !device.Drivers.AreInUse;
        ledger.Reservations.Reconcile(device.Port, isReserved, worker);
        TakeOutForSleep(device);
        WakeAttacher(device);

        if (NextEvent(device, isReserved) is { } next)
        {
            device.Apply(next);
        }

        StartHostJob(device, reserver);
        AllowWakeUp(device);
        if (device.Ownership.IsProvisional)
        {
            retries.Add(device.Port);
        }

        if (Phase == Phase.Running)
        {
            announcer.Update(device, ledger.StatusOf(device));
        }
    }

    private void KeepPortIfNeeded(TrackedDevice device)
    {
        ledger.PortsOfPads.Remove(device.Port);
        if (device.Target is not { } target)
        {
            return;
        }
        if (IsPadOnItsWay(device))
        {
            ledger.PortsOfPads.Add(device.Port, target);
        }
        if (ledger.Sleep.IsOn && device.State.Custody is not (Custody.New or Custody.Host))
        {
            ledger.Sleep.Ports.Add(device.Port, target);
        }
    }

    /// <summary>Only once its port is reserved, as QEMU offers a device that it gives up to the host's drivers.</summary>
    private void TakeOutForSleep(TrackedDevice device)
    {
        bool isDue = ledger.Sleep.IsOn && device.State.Custody == Custody.InVm && HostSleep.MustLeave(device);
        if (isDue && !ledger.Reservations.IsBeingChanged(device.Port))
        {
            ledger.MarkBroken(device, DeviceFault.GoingToSleep);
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
            worker.Unbind(device.Usb, device.RightsAgainst(keeper, time.Now()));
        }
    }

    /// <summary>The next VM's attacher is about to take it, which removes any driver too.</summary>
    private bool IsBetweenVms(TrackedDevice device)
    {
        bool isDue = device.Target?.State == VmState.Running && device.Due <= time.Now() && !ledger.Sleep.IsOn;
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
            holder == device.Target && device.State.Custody is Custody.Attaching or Custody.InVm or Custody.Broken;
        return isInItsVm && Phase == Phase.Running ? holder.Config : null;
    }

    private VmConfig? ReserverOf(UsbPort port)
    {
        if (Phase != Phase.Running || !ledger.Topology.Exists(port))
        {
            return null;
        }
        if ((ledger.PortsOfPads.KeeperOf(port) ?? ledger.Sleep.Ports.KeeperOf(port)) is { } keeper)
        {
            return keeper.Config;
        }

        // On its way from one VM to the next, no host driver has to bind and come off again.
        if (ledger.DeviceAt(port) is { Target: { } target, IsGoingNowhere: false } && ledger.Matcher.IsSwitched(port))
        {
            return target.Config;
        }

        if (!ledger.Config.HasReserve)
        {
            return null;
        }

        return ledger
            .Matcher.VmsListing(port)
            .FirstOrDefault(vm =>
                vm.Reserve == Reserve.Always || (vm.Reserve == Reserve.Running && ledger.VmOf(vm).IsUp)
            );
    }
}
