using Hotplugger.Pipeline.Matching;
using Hotplugger.Pipeline.Records;
using Hotplugger.Usb;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline.Moving;

/// <summary>Says what each command changes. It changes nothing itself.</summary>
internal sealed class MovePlans(Ledger ledger)
{
    public Move Attach(IReadOnlyList<UsbPort> ports, TrackedVm vm) =>
        new(ports, intent => Give(intent, ports, vm.Name)) { Filled = vm, IsAllOrNothing = true };

    /// <summary>Several ports go together or not at all. For a single one the daemon keeps trying.</summary>
    public Move Detach(IReadOnlyList<UsbPort> ports) =>
        new(ports, intent => Give(intent, ports, vm: null)) { IsAllOrNothing = ports.Count > 1 };

    public Move DetachVm(TrackedVm vm)
    {
        var held = ledger.Devices.Where(device => device.State.Holder == vm).Select(device => device.Port);
        return new Move([.. held], Change) { Emptied = vm };

        Intent Change(Intent intent) =>
            new(intent.ByHand.WithDetached(vm.Name), intent.Switch?.Vm == vm.Name ? null : intent.Switch);
    }

    /// <summary>The switch's sockets stay together, so to reset one that was not moved by hand resets them all.</summary>
    public Move Reset(UsbPort port)
    {
        var topology = ledger.Topology;
        var covered = ledger.Matcher.InForce.On(port, topology);
        if (!covered.Any(manual => manual.IsOfSwitch))
        {
            return new Move([port], intent => intent with { ByHand = intent.ByHand.Without(port, topology) });
        }

        return new Move([port, .. ledger.Matcher.SwitchPorts], intent => new Intent(
            intent.ByHand.Without(port, topology)
        ));
    }

    public Move ResetAll()
    {
        var byConfig = new Matcher(ledger.Config, ledger.Topology);
        var devices = ledger.Devices.Where(device => byConfig.OwnerOf(device.Usb).Rule != device.Ownership.Rule);
        var overridden = ledger.Matcher.InForce.Ports.Select(manual => ledger.Topology.Resolve(manual.Port).Port);
        return new Move([.. devices.Select(device => device.Port).Union(overridden.OfType<UsbPort>())], _ =>
            Intent.None
        );
    }

    /// <summary>The host gets what it can, as nothing is safer to go back to.</summary>
    public Move Switch(SwitchPosition position)
    {
        var ports = ledger.Matcher.SwitchPorts;
        var vm = ledger.Config.Find(position.Vm) is { } config ? ledger.VmOf(config) : null;
        return new Move(ports, Change)
        {
            SwitchPlace = position.Place,
            Filled = vm,
            IsAllOrNothing = vm is not null,
        };

        Intent Change(Intent intent)
        {
            var byHand = intent.ByHand;
            foreach (var port in ports)
            {
                byHand = byHand.Without(port, ledger.Topology);
            }

            return new Intent(byHand, position);
        }
    }

    /// <summary>Null unless it is sure to fail. That is refused before any device leaves the VM that has it.</summary>
    public string? WhyHopeless(Move move)
    {
        if (move.Filled is not { } vm)
        {
            return null;
        }

        var afterwards = new Matcher(ledger.Config, ledger.Topology, move.Change(ledger.Intent));
        foreach (var port in move.Sockets)
        {
            var devices = ledger.Below(port).FindAll(device => !device.Usb.IsHub);
            if (devices.Count == 0)
            {
                continue;
            }

            if (vm.Readiness is Readiness.Gone or Readiness.Silent)
            {
                return $"{vm.Condition}; nothing was changed";
            }

            var ownerships = devices.ConvertAll(device => afterwards.OwnerOf(device.Usb));
            if (ownerships.TrueForAll(ownership => ownership.Vms.Count == 0))
            {
                return $"{ownerships[0].Rule}; nothing was changed";
            }
        }

        return null;
    }

    /// <param name="vm">Null for the host.</param>
    private Intent Give(Intent intent, IReadOnlyList<UsbPort> ports, string? vm)
    {
        var topology = ledger.Topology;
        var byHand = intent.ByHand;
        foreach (var port in ports)
        {
            byHand = byHand.With(port, vm, topology);

            // The deepest override counts, so a hub's alone would leave the switch's sockets on it behind.
            var onHub = ledger.Matcher.SwitchPorts.Where(below =>
                below.Depth > port.Depth && topology.Covering(below).Contains(port)
            );
            foreach (var below in intent.Switch is null ? [] : onHub)
            {
                byHand = byHand.With(below, vm, topology);
            }
        }

        return intent with
        {
            ByHand = byHand,
        };
    }
}
