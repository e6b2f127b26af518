using Hotplugger.Pipeline.Matching;
using Hotplugger.Pipeline.Records;
using Hotplugger.Usb;
using Hotplugger.Usb.Drivers;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline.Planning;

/// <summary>Gives an attacher its next step, and enters into the ledger that it has begun.</summary>
internal sealed class StepChooser(Ledger ledger, GuestPortMemory guestPorts, TimeProvider time)
{
    public Step Next(TrackedVm vm)
    {
        var step = Choose(vm);
        var working = vm.Owned.Where(device => WorksIn(vm, device));
        var takenWhenBusy = vm.Owned.Where(device => ledger.Matcher.SettingsFor(device.Usb, vm.Config).TakeBusy);
        return step with
        {
            TakenWhenBusy = [.. takenWhenBusy.Select(device => device.Key)],
            WatchesReadiness = vm.MattersToSwitch,
            Working = [.. working.Select(device => device.Usb)],
            ExpectsDevices = vm.Owned.Any(device =>
                device.Target == vm && !device.IsGoingNowhere && !WorksIn(vm, device)
            ),
        };
    }

    private static bool WorksIn(TrackedVm vm, TrackedDevice device) =>
        device.State.Custody == Custody.InVm && device.State.Holder == vm && device.Target == vm;

    private Step Choose(TrackedVm vm)
    {
        if (vm.Readiness is Readiness.Silent)
        {
            return new Step.Rest(Until: null);
        }

        if (vm.IsToBeWoken)
        {
            vm.IsToBeWoken = false;
            return new Step.Wake();
        }

        // Detaching comes first, as it frees guest ports.
        TimeSpan? nextDetach = null;
        List<DeviceKey> leaving = [];
        foreach (var (key, entry) in vm.Entries.Where(pair => !MayStay(vm, pair.Key, pair.Value)))
        {
            if (entry.NextDetach <= time.Now())
            {
                leaving.Add(key);
            }

            nextDetach = Clock.Earlier(nextDetach, entry.NextDetach);
        }

        if (leaving.Count > 0)
        {
            return StartDetach(vm, leaving);
        }

        if (vm.IsRetiring && vm.Entries.Count == 0)
        {
            ledger.Retire(vm);
            return new Step.Retire();
        }

        if (ledger.Sleep.IsOn || vm.Readiness is Readiness.NotNow)
        {
            return new Step.Rest(nextDetach);
        }

        var waiting = vm.Owned.Where(device =>
            device.Target == vm && device.Due is not null && !ledger.StuckLanes.Contains(device.Port)
        );
        var next = waiting.MinBy(device => (device.Due, device.Port.Bus, device.Port.Route));
        return next?.Due <= time.Now() ? StartAttach(vm, next) : new Step.Rest(Clock.Earlier(nextDetach, next?.Due));
    }

    /// <summary>Whether the device belongs in the VM, or nothing can be said of it now.</summary>
    private bool MayStay(TrackedVm vm, DeviceKey key, VmEntry entry)
    {
        var device = ledger.Find(key);
        bool isUnknown = device is null ? ledger.Unread.Contains(key.Port) : device.Ownership == Ownership.Unknown;
        if (isUnknown)
        {
            return entry.IsOpen && !vm.IsRetiring;
        }

        // An earlier release may have attached what cannot work.
        return device is not null && WorksIn(vm, device) && OddDevices.Check(device.Usb) is null;
    }

    private Step.Detach StartDetach(TrackedVm vm, List<DeviceKey> leaving)
    {
        foreach (var key in leaving)
        {
            if (ledger.Find(key) is { } device && device.State.Holder == vm)
            {
                ledger.Apply(device, new DeviceEvent.DetachStarted());
            }
        }

        return new Step.Detach(leaving);
    }

    private Step.Attach StartAttach(TrackedVm vm, TrackedDevice device)
    {
        var config = ledger.Matcher.SettingsFor(device.Usb, vm.Config);
        var options = new TakeOptions(device.RightsAgainst(config, time.Now()), device.IsInNoVm(time.Now()));
        var wishes = guestPorts.WishesOf(
            ledger.Topology.SocketName(device.Port),
            config,
            ledger.Matcher.PositionOf(device.Port, config)
        );

        vm.Entries[device.Key] = new VmEntry();
        device.IsTryOutdated = false;
        device.History.Tried(time.Now());
        ledger.Apply(device, new DeviceEvent.TakeStarted(vm));
        return new Step.Attach(device.Usb, config, options, wishes);
    }
}
