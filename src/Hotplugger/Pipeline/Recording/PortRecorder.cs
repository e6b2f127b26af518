using Hotplugger.Pipeline.HostWork;
using Hotplugger.Pipeline.Intake;
using Hotplugger.Pipeline.Records;
using Hotplugger.Usb;
using Hotplugger.Usb.Drivers;
using Hotplugger.Usb.Wiring;

namespace Hotplugger.Pipeline.Recording;

/// <summary>Enters into the ledger what the scanner has read and what the host worker has done.</summary>
internal sealed class PortRecorder(
    Ledger ledger,
    PortsToRestore toRestore,
    Scanner scanner,
    HostWorker worker,
    RetrySchedule retries,
    Announcer announcer,
    TimeProvider time
)
{
    /// <summary>A device is often unreadable for a moment while it comes or goes.</summary>
    private const int QuietTries = 4;

    public void Record(TreeRead read)
    {
        ledger.Unread.UnionWith(read.Occupied.Where(port => ledger.DeviceAt(port) is null));
        Record(read.Topology);
        foreach (var port in ledger.Unread.Concat(ledger.Devices.Select(device => device.Port)))
        {
            _ = scanner.LookAsync(port, read.Reasons);
        }

        ledger.SignalAll(DeviceSign.Doubt);
    }

    public void Record(PortRead read)
    {
        Record(read.Topology);
        ledger.Unsettle(read.Port);
        ledger.Reservations.RetryIfRefused(read.Port);

        var known = ledger.DeviceAt(read.Port);
        var found = read.Reading.Device;
        if (known is not null && known.Key == found?.Key)
        {
            Refresh(known, found, read);
            return;
        }

        if (known is not null)
        {
            Remove(known);
        }

        if (found is not null && read.Topology.BusOf(read.Port) is { } bus)
        {
            Add(found, bus, read);
        }
        else if (read.Reading != default)
        {
            PutOffReading(read.Port, read.Reading.Problem ?? "its controller cannot be read");
        }
        else
        {
            toRestore.FoundEmpty(read.Port);
            MarkAsRead(read.Port);
        }
    }

    public void Record(TakeDone done)
    {
        if (ledger.Find(done.Device) is not { } device)
        {
            return;
        }
        NoteUse(device, done.Refusal, device.IsTryOutdated);
        if (done.Refusal is null)
        {
            NoteRemovalOfDrivers(device);
            device.Drivers.MayBeBound = false;
            device.Drivers.AreInUse = false;

            // Its attacher may have stopped waiting, and then comes back for it.
            bool isAwaited = device.State.Custody == Custody.Taking;
            ledger.Apply(device, isAwaited ? new DeviceEvent.Taken() : new DeviceEvent.DriversRemoved());
            if (!isAwaited)
            {
                device.ClearRefusal();
            }
        }
        else if (done.Refusal.Kind == RefusalKind.NeedsAddress)
        {
            device.Named = device.Named with { Usb = device.Usb with { GoesByAddress = true } };
        }
        else if (done.Refusal == Refusal.BeingUnplugged)
        {
            // It may have left because they were taken off.
            NoteRemovalOfDrivers(device);
        }
    }

    public void Record(UnbindDone done)
    {
        bool isRefused = done.Refusal is not null;
        if (EndJob(done.Device, isRefused, needsRetry: done.Refusal?.Use?.GoesOn is null) is not { } device)
        {
            return;
        }

        NoteUse(device, done.Refusal, device.Drivers.IsUnbindingOutdated);
        if (!isRefused)
        {
            NoteRemovalOfDrivers(device);
            ledger.Apply(device, new DeviceEvent.DriversRemoved());
        }

        device.Drivers.MayBeBound = isRefused;
        device.Drivers.AreInUse = isRefused;
    }

    public void Record(UseWatched watched)
    {
        if (ledger.Find(watched.Device) is not { } device)
        {
            return;
        }

        device.Drivers.IsUseWatched = false;
        device.Drivers.IsPutOff = false;
        device.RetryNow();
        ledger.Unsettle(device.Port);

        // Unless a move has meanwhile made it count for nothing.
        if (device.History.RecentUse.Keeping(device.Usb, time.Now()) is not null)
        {
            device.History.RecentUse.Seen(device.Usb, watched.Use, time.Now());
        }
    }

    public void Record(GiveBackDone done)
    {
        if (EndJob(done.Device, done.IsRefused) is not { } device || done.IsRefused)
        {
            return;
        }

        device.Drivers.MayBeBound = true;
        ledger.Apply(device, new DeviceEvent.Returned());
        if (device.Usb.IsHub)
        {
            // Its ports exist only now, and its first device can be enumerated a tenth of a second later.
            _ = scanner.LookAsync(device.Port, LookReasons.None);
        }
    }

    public void Record(ReserveDone done)
    {
        ledger.Unsettle(done.Port);
        if (ledger.Reservations.Take(done))
        {
            announcer.Warn(
                $"Cannot reserve {ledger.Topology.NameOf(done.Port)} ({done.Problem}); host drivers will bind there before they are taken off"
            );
        }

        // The daemon before this one may still be letting go of the port.
        if (done.Problem is not null)
        {
            retries.Add(done.Port);
        }
    }

    public void Record(ReleaseDone done)
    {
        ledger.Unsettle(done.Port);
        ledger.Reservations.Take(done);
        if (done.Occupant is { } occupant && ledger.Find(occupant) is null)
        {
            toRestore.Released(occupant);
            _ = scanner.LookAsync(done.Port, LookReasons.Uevent);
        }
    }

    public void Record(LaneChanged change)
    {
        ledger.Unsettle(ledger.Topology.PortsOf(change.Lane).Append(change.Lane));
        if (!change.IsStuck)
        {
            ledger.StuckLanes.Remove(change.Lane);
            return;
        }

        ledger.StuckLanes.Add(change.Lane);
        var ports = ledger.PortsWaitingFor(change.Lane);
        announcer.Warn(
            $"{string.Join(", ", ports.Select(ledger.Topology.NameOf))} must wait: {ledger.WaitOf(ports[0])}"
        );
    }

    private void Record(Topology topology)
    {
        ledger.SetTopology(topology);
        foreach (var port in ledger.Topology.Unsettled)
        {
            retries.Add(port);
        }
    }

    private void Add(UsbDevice usb, UsbBus bus, PortRead read)
    {
        var port = usb.Port;
        bool isJustPlugged = read.Reasons.HasFlag(LookReasons.Uevent) && !ledger.Unread.Contains(port);
        bool mayLackDrivers = toRestore.Take(usb) || ledger.Reservations.MayBeReserved(port);
        if (usb.IsHub)
        {
            // What comes and goes with its hub, as behind a KVM switch, is not flapping.
            ledger.ClearHistories(port);
        }

        var named = new NamedDevice(usb, bus.StableName(port), bus.DevPath(port));
        var device = new TrackedDevice(
            named,
            DeviceState.AtArrival(isJustPlugged, mayLackDrivers),
            ledger.HistoryOf(port),
            time.Now()
        );
        device.Drivers.MayBeBound = read.HasHostDrivers;
        device.Drivers.HaveNotAllowedWakeUp = isJustPlugged && usb.HasBootKeyboard && !read.HasHostDrivers;
        NoteArrival(device);
        ledger.Cause = isJustPlugged ? Cause.Plugged : Cause.Config;
        ledger.Add(device);
        ledger.FindHolder(device);
        announcer.Plugged(device);
        MarkAsRead(port);
    }

    private void NoteArrival(TrackedDevice device)
    {
        var reconnects = device.History.Reconnects;
        bool wasKnownToLeave = reconnects.LeavesWithItsDriver;
        if (ledger.Holds.Kept(device.Port, HoldCause.Sleep) is not null)
        {
            // Some controllers cut the power, and find each device anew at the wake.
            reconnects.ForgetLeaving();
            device.LostMount = device.Usb.IsDisk ? "it connected anew after the host had slept" : null;
        }
        device.History.Arrived(device.Usb, time.Now());
        if (reconnects.LeavesWithItsDriver && !wasKnownToLeave)
        {
            // What went wrong so far was our doing, and ends now.
            device.History.Clear();
            announcer.Warn(
                $"{device.Named} disconnects when its host driver is taken off, so host drivers are kept off that port while its VM runs"
            );
        }
    }

    /// <summary>What the host does with a device behind its VM's back gives it no right to it.</summary>
    private void NoteUse(TrackedDevice device, Refusal? refusal, bool isOutdated)
    {
        bool isWithHost = device.State is { Holder: null } or { Custody: Custody.Taking };
        if (isWithHost && !isOutdated)
        {
            device.History.RecentUse.Seen(device.Usb, refusal?.Use, time.Now());
        }

        if (refusal?.Use is { GoesOn: not null } use && !device.Drivers.IsUseWatched)
        {
            device.Drivers.IsUseWatched = true;
            worker.Watch(device.Key, use);
        }
    }

    private void NoteRemovalOfDrivers(TrackedDevice device)
    {
        if (device.Drivers.MayBeBound)
        {
            device.History.Reconnects.DriversRemoved(time.Now());
        }
    }

    private void Refresh(TrackedDevice device, UsbDevice usb, PortRead read)
    {
        device.Drivers.MayBeBound = read.HasHostDrivers;
        device.Drivers.AreInUse &= read.HasHostDrivers;
        device.Drivers.IsPutOff = false;
        if (read.Reasons.HasFlag(LookReasons.Uevent))
        {
            // Giving a refused device back makes events too.
            if (device.Refusal?.Kind != RefusalKind.Unsupported)
            {
                device.RetryNow();
            }
            device.State.Holder?.Signs.Add(device.Key, DeviceSign.DriverChanged);
        }

        if (read.Reasons.HasFlag(LookReasons.Attributes))
        {
            device.Named = device.Named with { Usb = usb };
            ledger.Cause = Cause.Config;
            ledger.Match(device);
        }
    }

    private void Remove(TrackedDevice device)
    {
        ledger.Remove(device);
        device.History.Left(time.Now());
        device.State.Holder?.Wake.Send();
        announcer.Unplugged(device);
    }

    private void PutOffReading(UsbPort port, string problem)
    {
        ledger.Unread.Add(port);
        if (retries.Add(port) == QuietTries)
        {
            announcer.Warn($"Cannot read the device on {ledger.Topology.NameOf(port)} ({problem}); still trying");
        }
    }

    /// <summary>What a VM was left with meanwhile can be judged now.</summary>
    private void MarkAsRead(UsbPort port)
    {
        if (!ledger.Unread.Remove(port))
        {
            return;
        }

        foreach (var vm in ledger.Vms.Where(vm => vm.Entries.Keys.Any(key => key.Port == port)))
        {
            vm.Wake.Send();
        }
    }

    private TrackedDevice? EndJob(DeviceKey key, bool isRefused, bool needsRetry = true)
    {
        if (ledger.Find(key) is not { } device)
        {
            return null;
        }

        device.Drivers.IsBeingChanged = false;
        device.Drivers.IsPutOff = isRefused;
        ledger.Unsettle(device.Port);
        if (isRefused && needsRetry)
        {
            retries.Add(device.Port);
        }

        return device;
    }
}
