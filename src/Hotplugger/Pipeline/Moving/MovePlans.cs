using Hotplugger.Pipeline.Matching;
using Hotplugger.Pipeline.Ports;
using Hotplugger.Usb;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline.Moving;

/// <summary>Says what each command changes. It touches nothing.</summary>
internal static class MovePlans
{
    /// <summary>Null for a switch, whose place has to be found first, and for a VM that has left the config.</summary>
    public static Move? Of(Command command, Ledger ledger) =>
        command switch
        {
            Command.Attach attach when ledger.Scene.Config.Find(attach.Vm) is { } vm => new(command, attach.Ports)
            {
                Filled = vm,
                IsAllOrNothing = true,
            },

            // Several ports go together or not at all. For a single one the daemon keeps trying.
            Command.Detach detach => new(command, detach.Ports) { IsAllOrNothing = detach.Ports.Count > 1 },
            Command.DetachVm detach when ledger.Scene.Named(detach.Vm) is { } vm => new(
                command,
                ledger.In(vm.Id).ConvertAll(port => port.Port)
            )
            {
                Emptied = vm.Id,
            },
            Command.Reset { Port: { } port } when EndsPosition(port, ledger.Scene) => new(
                command,
                [port, .. ledger.Scene.Matcher.SwitchPorts]
            ),
            Command.Reset { Port: { } port } => new(command, [port]),
            Command.Reset => new(command, [.. MovedPorts(ledger, Intent.None)]),
            Command.ResetVm reset => new(command, [.. MovedPorts(ledger, WithoutMovesOf(reset.Vm, ledger.Scene))]),
            Command.Replug replug => new(
                command,
                [.. ledger.Below(replug.Port).Where(port => port.Device?.Target is not null).Select(port => port.Port)]
            ),
            _ => null,
        };

    /// <summary>The host gets what it can, as nothing is safer to go back to.</summary>
    public static Move ToPosition(SwitchPosition position, Command? command, Scene scene)
    {
        var vm = scene.Config.Find(position.Vm);
        return new Move(command, scene.Matcher.SwitchPorts)
        {
            Position = position,
            Filled = vm,
            IsAllOrNothing = vm is not null,
        };
    }

    public static Intent IntentAfter(Move move, Ledger ledger)
    {
        var scene = ledger.Scene;
        var intent = scene.Matcher.Intent;
        if (move.Position is { } position)
        {
            var byHand = move.Sockets.Aggregate(intent.ByHand, (rest, port) => rest.Without(port, scene.Topology));
            return KeepingDisks(new Intent(byHand, position), ledger);
        }

        return move.Command switch
        {
            Command.Attach attach => Give(attach.Ports, attach.Vm, scene),
            Command.Detach detach => Give(detach.Ports, vm: null, scene),
            Command.DetachVm detach => new(
                intent.ByHand.WithDetached(detach.Vm),
                intent.Switch?.Vm == detach.Vm ? null : intent.Switch
            ),
            Command.Reset { Port: { } port } => new(
                intent.ByHand.Without(port, scene.Topology),
                EndsPosition(port, scene) ? null : intent.Switch
            ),
            Command.ResetVm reset => WithoutMovesOf(reset.Vm, scene),
            Command.Reset => KeepingDisks(Intent.None, ledger),
            _ => intent,
        };
    }

    /// <summary>For a change that names no disk. Each that would have to leave its VM is given to that by hand.</summary>
    public static Intent KeepingDisks(Intent intent, Ledger ledger)
    {
        var afterwards = ledger.Scene.Matcher.With(intent);
        var byHand = intent.ByHand;
        foreach (var (disk, vm) in ledger.DisksInUse())
        {
            if (ledger.Scene.Matcher.LetsKeep(disk, vm.Id) && !afterwards.LetsKeep(disk, vm.Id))
            {
                byHand = byHand.With(disk.Port, vm.Name, afterwards.Topology);
            }
        }

        return intent with
        {
            ByHand = byHand,
        };
    }

    /// <summary>The disks that the command would take from running VMs.</summary>
    public static List<UsbDevice> DisksAtStake(Command command, Ledger ledger)
    {
        if (Of(command, ledger) is not { } move || WhyHopeless(move, ledger) is not null)
        {
            return [];
        }

        var losers =
            command is Command.Replug
                ? ledger.DisksInUse().Select(use => use.Disk)
                : DisksLost(ledger.Scene.Matcher.With(IntentAfter(move, ledger)), ledger);
        var named = move.PortsIn(ledger);
        return [.. losers.Where(disk => named.Exists(port => port.Port == disk.Port))];
    }

    public static IEnumerable<UsbDevice> DisksLost(Matcher afterwards, Ledger ledger) =>
        ledger.DisksInUse().Where(use => !afterwards.LetsKeep(use.Disk, use.Vm.Id)).Select(use => use.Disk);

    /// <summary>Null unless it is sure to fail. That is refused before any device leaves the VM that has it.</summary>
    public static string? WhyHopeless(Move move, Ledger ledger)
    {
        if (move is { Command: Command.Replug replug, Sockets: [] })
        {
            return ledger.Below(replug.Port) is [{ Device: { } device }, ..]
                ? $"{device.Named} is in no VM: {device.Status?.Reason}"
                : $"nothing is plugged into {ledger.Scene.Topology.NameOf(replug.Port)}; 'hotplugger status' lists the devices";
        }

        if (move.Filled is null)
        {
            return null;
        }

        var vm = ledger.Scene[move.Filled];
        var afterwards = ledger.Scene.Matcher.With(IntentAfter(move, ledger));
        foreach (var socket in move.Sockets)
        {
            var devices = ledger.Below(socket).Select(port => port.Device?.Usb).OfType<UsbDevice>();
            List<Ownership> ownerships =
            [
                .. devices.Where(device => move.Position is null || !device.StaysPut).Select(afterwards.OwnerOf),
            ];
            if (ownerships.Count == 0)
            {
                continue;
            }

            if (vm.Readiness is Readiness.Gone or Readiness.Silent)
            {
                return $"{vm.Condition}; nothing was changed";
            }

            if (ownerships.TrueForAll(ownership => ownership.Vms.Count == 0))
            {
                return $"{ownerships[0].Rule}; nothing was changed";
            }
        }

        return null;
    }

    /// <summary>The switch's sockets stay together, so to reset one that was not moved by hand resets them all.</summary>
    private static bool EndsPosition(UsbPort port, Scene scene) =>
        scene.Matcher.InForce.On(port, scene.Topology).Any(manual => manual.IsOfSwitch);

    private static Intent WithoutMovesOf(string vm, Scene scene) =>
        scene.Matcher.Intent with
        {
            ByHand = scene.Matcher.Intent.ByHand.Without(vm),
        };

    private static IEnumerable<UsbPort> MovedPorts(Ledger ledger, Intent after)
    {
        var matcher = ledger.Scene.Matcher;
        var afterwards = matcher.With(after);
        var moved = ledger.Ports.Where(port =>
            port.Device is { } device && afterwards.OwnerOf(device.Usb).Rule != port.Wanted.Ownership.Rule
        );
        var overridden = matcher
            .InForce.Ports.Except(afterwards.InForce.Ports)
            .Select(manual => matcher.Topology.Resolve(manual.Port).Port);
        return moved.Select(port => port.Port).Union(overridden.OfType<UsbPort>());
    }

    /// <param name="vm">Null for the host.</param>
    private static Intent Give(IReadOnlyList<UsbPort> ports, string? vm, Scene scene)
    {
        var topology = scene.Topology;
        var intent = scene.Matcher.Intent;
        var byHand = intent.ByHand;
        foreach (var port in ports)
        {
            byHand = byHand.With(port, vm, topology);

            // The deepest override counts, so a hub's alone would leave the switch's sockets on it behind.
            var onHub = scene.Matcher.SwitchPorts.Where(below =>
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
