using Hotplugger.Pipeline.Health;
using Hotplugger.Pipeline.Planning;
using Hotplugger.Pipeline.Records;
using Hotplugger.Usb;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline.Recording;

/// <summary>
/// Enters an attacher's report into the ledger. A VM holds a device from the moment an attach is handed out
/// until a later report shows that it does not have it, and that is what keeps a device from ever being in two.
/// </summary>
internal sealed class VmRecorder(Ledger ledger, GuestPortMemory guestPorts, Announcer announcer, TimeProvider time)
{
    private static readonly DeviceFault Dropped = new("the VM dropped it", IsFromOutside: false);

    public void Record(TrackedVm vm, Report report)
    {
        vm.ProcessId = report.ProcessId;
        vm.HidesPauses = report.View.HidesPauses;
        vm.Answers = report.Answers;
        vm.Remarks = report.Remarks;
        RecordReadiness(vm, report.View.Readiness);
        if (report.Step is Step.Attach attach)
        {
            RecordAttach(vm, attach.Device.Key, report.Refusal);
        }
        else if (report.Step is Step.Detach detach)
        {
            foreach (var key in detach.Devices)
            {
                RecordDetach(vm, key, report.Refusal);
            }
        }
        else if (report.Step is Step.Wake)
        {
            vm.WakeProblem = report.Refusal?.Reason;
        }

        if (vm.IsUp)
        {
            RecordFaults(vm, report.Faults);
        }

        // A VM that does not answer says nothing of its devices, so a command that runs late is still accounted for.
        if (vm.Readiness is not Readiness.Silent)
        {
            RecordDevices(vm, report);
        }
    }

    private static Cause WhyGone(TrackedVm vm, TrackedDevice? device)
    {
        if (device is null)
        {
            return Cause.Unplugged;
        }

        if (!vm.IsUp)
        {
            return Cause.Stopped(vm.Name);
        }

        return device.State.Custody == Custody.InVm && device.Target == vm ? Dropped.ToCause() : device.Cause;
    }

    private void RecordReadiness(TrackedVm vm, Readiness readiness)
    {
        if (vm.Readiness == readiness)
        {
            return;
        }

        foreach (var device in vm.Owned)
        {
            if (!vm.IsUp && readiness.Answers)
            {
                device.History.Clear();
            }
            // It may be another QEMU by now.
            device.RetryNow();
        }

        if (vm.Readiness is Readiness.Unknown)
        {
            ledger.Cause = Cause.Config;
        }
        else
        {
            ledger.Cause = readiness.IsUp ? Cause.Started(vm.Name) : Cause.Stopped(vm.Name);
        }

        announcer.Changing(vm, readiness);
        vm.Readiness = readiness;
        vm.ReadinessSince = time.Now();
        ledger.Unsettle(vm.Owned.Select(device => device.Port));
        ledger.Unsettle(vm.Entries.Keys.Select(key => key.Port));
        ledger.Unsettle(ledger.Holds.DependingOn(vm));
    }

    private void RecordAttach(TrackedVm vm, DeviceKey key, Refusal? refusal)
    {
        var device = ledger.Find(key);
        ledger.Unsettle(key.Port);
        if (device?.State.Custody == Custody.Taking)
        {
            vm.Entries.Remove(key);
            ledger.Apply(device, new DeviceEvent.TakeRefused());
            ledger.FindHolder(device);
        }

        if (refusal is { Kind: not RefusalKind.Failed })
        {
            if (device?.Target == vm && !device.IsTryOutdated)
            {
                device.PutOff(refusal, time.Now());
            }

            return;
        }

        device?.ClearRefusal();
        if (refusal is not null && vm.IsUp)
        {
            ledger.HistoryOf(key.Port).Failed(refusal.Reason, time.Now());
        }
    }

    private void RecordDetach(TrackedVm vm, DeviceKey key, Refusal? refusal)
    {
        ledger.Unsettle(key.Port);

        // Also after a success, in case the VM goes on listing the device.
        var entry = vm.Entries[key];
        entry.Obstacle = refusal?.Reason ?? "the VM has not let go of it";
        entry.NextDetach = time.Now() + Backoff.Poll;
        if (refusal is not null)
        {
            return;
        }

        // A guest port has come free.
        foreach (var device in vm.Owned.Where(device => device.Refusal?.Kind != RefusalKind.Unsupported))
        {
            device.RetryNow();
        }
    }

    private void RecordFaults(TrackedVm vm, IReadOnlyDictionary<DeviceKey, DeviceFault> faults)
    {
        foreach (var (key, fault) in faults)
        {
            if (
                ledger.Find(key) is { } device
                && device.State.Holder == vm
                && device.State.Custody is not (Custody.Detaching or Custody.Recalled)
            )
            {
                ledger.MarkBroken(device, fault);
            }
        }
    }

    private void RecordDevices(TrackedVm vm, Report report)
    {
        foreach (var listed in report.View.Devices)
        {
            RecordListed(vm, listed);
        }

        foreach (var key in vm.Entries.Keys.Except(report.View.Devices.Select(listed => listed.Key)).ToList())
        {
            RecordGone(vm, key, report);
        }
    }

    private void RecordListed(TrackedVm vm, GuestDevice listed)
    {
        vm.Entries.TryAdd(listed.Key, new VmEntry());
        var entry = vm.Entries[listed.Key];
        entry.IsOpen = listed.IsLive;
        if (entry.Remark != listed.Remark)
        {
            entry.Remark = listed.Remark;
            ledger.Unsettle(listed.Key.Port);
        }

        if (ledger.Find(listed.Key) is not { } device || !MayHold(vm, device, listed))
        {
            return;
        }

        if (listed.IsLive)
        {
            RecordWorking(vm, device, listed);
        }
        else if (device.State.Custody == Custody.InVm)
        {
            ledger.MarkBroken(device, DeviceFault.Lost);
        }
        else
        {
            device.Cause = DeviceFault.Lost.ToCause();
            announcer.Detached(vm, entry, device.Cause);
            ledger.Apply(device, new DeviceEvent.FoundBroken(vm, DeviceFault.Lost));
        }
    }

    /// <summary>Of two VMs that list a device, the owner in which it works counts. The other is told to remove it.</summary>
    private static bool MayHold(TrackedVm vm, TrackedDevice device, GuestDevice listed)
    {
        if (device.State.Holder is not { } holder || holder == vm)
        {
            return true;
        }

        bool holderHasNoUse =
            !device.Owners.Contains(holder) || device.State.Custody is Custody.Broken or Custody.Stranded;
        bool isSettled = device.State.Custody is not (Custody.Taking or Custody.Attaching);
        return listed.IsLive && device.Owners.Contains(vm) && holderHasNoUse && isSettled;
    }

    private void RecordWorking(TrackedVm vm, TrackedDevice device, GuestDevice listed)
    {
        var before = device.State;
        ledger.Apply(device, new DeviceEvent.FoundWorking(vm));
        if (device.State == before)
        {
            return;
        }

        device.ClearRefusal();
        vm.Entries[device.Key].Attached = device.Named;
        if (listed.Address is { } address)
        {
            guestPorts.Remember(ledger.Topology.SocketName(device.Port), vm.Config, address);
        }

        // A device that is merely found in the VM was attached by an earlier daemon, which said so.
        if (before.Custody == Custody.Attaching)
        {
            device.History.Attached(time.Now());
            announcer.Attached(vm, device.Named, device.Cause, vm.RemarkOn(device));
            if (device.MountRemark is { } remark)
            {
                announcer.WarnOfLostMount(vm, device.Named, remark);
            }
        }
    }

    private void RecordGone(TrackedVm vm, DeviceKey key, Report report)
    {
        announcer.Detached(vm, vm.Entries[key], WhyGone(vm, ledger.Find(key)));
        vm.Entries.Remove(key);
        if (ledger.Find(key) is not { } device || device.State.Holder != vm)
        {
            return;
        }

        bool wasAdded = device.State.Custody == Custody.Attaching && report is { Step: Step.Attach, Refusal: null };
        if (vm.IsUp && (wasAdded || device.State.Custody == Custody.InVm))
        {
            device.History.Dropped(Dropped, time.Now());
            device.Cause = Dropped.ToCause();
        }

        // QEMU lets the host's drivers bind when it closes a device.
        device.Drivers.MayBeBound = true;
        ledger.Apply(device, new DeviceEvent.LeftVm(IsConfirmed: vm.Readiness.Answers));
        ledger.FindHolder(device);
    }
}
