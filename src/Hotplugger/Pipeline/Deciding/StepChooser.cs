using Hotplugger.Pipeline.Moving;
using Hotplugger.Pipeline.Ports;
using Hotplugger.Usb;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline.Deciding;

/// <summary>Gives an attacher its next step, out of what the ports and the switch want of its VM.</summary>
internal static class StepChooser
{
    public static void Instruct(Round round, KnownVm vm)
    {
        var step = Choose(round, vm);

        // Its attacher is here already.
        round.Effects.RemoveAll(effect => effect == new Effect.Wake(vm.Id));

        var watched = round.Ledger.In(vm.Id).Where(port => IsToBeWatched(port, vm, round.Scene));
        List<UsbDevice> working = [.. watched.Select(port => port.Device?.Usb).OfType<UsbDevice>()];
        var takenWhenBusy = working.Where(device => round.Scene.Matcher.SettingsFor(device, vm.Config).TakeBusy);
        round.Effects.Add(
            step with
            {
                Working = working,
                TakenWhenBusy = [.. takenWhenBusy.Select(device => device.Key)],
                ExpectsDevices =
                    vm.TakesDevices
                    && round.Ledger.Restless.Any(port => port.Device?.Target == vm.Id && IsOnItsWay(port)),
                WatchesReadiness = round.Switch.Watched.Contains(vm.Name),
            }
        );
    }

    /// <summary>A disk that is to leave may have long to wait for that.</summary>
    private static bool IsToBeWatched(PortState port, KnownVm vm, Scene scene) =>
        port.Guest is { } guest
        && guest.Vm == vm.Id
        && (port.WorksInTarget || PortRules.AwaitsLull(guest, port, scene));

    private static bool IsOnItsWay(PortState port) =>
        port is { WorksInTarget: false, Device.Refusal: null, History.Trouble: null };

    private static Step Choose(Round round, KnownVm vm)
    {
        if (vm.Readiness is Readiness.Silent)
        {
            return new Step.Rest();
        }

        if (
            round.Switch.Search is { Inquiry: Inquiry.ToAsk or Inquiry.ToWake } search
            && search.Awaited == vm.Name
            && !vm.IsRetiring
        )
        {
            bool isToAsk = search.Inquiry == Inquiry.ToAsk;
            round.Switch = round.Switch with
            {
                Search = search with { Inquiry = isToAsk ? Inquiry.Asked : Inquiry.Waking },
            };
            return isToAsk ? new Step.Ask() : new Step.WakeGuest();
        }

        // Detaching comes first, as it frees guest ports.
        var wishing = round
            .Ledger.Restless.Where(port => !port.Wishes.IsEmpty)
            .OrderBy(port => port.Device?.DelayedUntil);
        var wishes = wishing
            .SelectMany(port => port.Wishes)
            .Where(wish => wish.Vm == vm.Id)
            .ToLookup(wish => wish.IsToAttach);
        if (wishes[false].Any())
        {
            Grant(round, wishes[false]);
            return new Step.Detach([.. wishes[false].Select(wish => wish.Device)]);
        }

        if (wishes[true].FirstOrDefault() is { } first)
        {
            Grant(round, [first]);
            return new Step.Attach(round.Effects.OfType<Job.Attach>().Single());
        }

        if (vm.IsRetiring && round.Ledger.In(vm.Id).Count == 0)
        {
            round.Scene = round.Scene with { Vms = round.Scene.Vms.Remove(vm.Id) };
            return new Step.Retire();
        }

        return new Step.Rest();
    }

    private static void Grant(Round round, IEnumerable<Wish> wishes)
    {
        foreach (var wish in wishes)
        {
            round.Send(wish.Device.Port, new PortEvent.Granted(wish));
        }

        round.Settle();
    }
}
