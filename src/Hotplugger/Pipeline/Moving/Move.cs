using Hotplugger.Config;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Pipeline.Ports;
using Hotplugger.Usb;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline.Moving;

/// <param name="Obstacle">What is in the way just now, if anything.</param>
/// <param name="DelayedUntil">The end of the last <c>delay</c> that a device is sitting out.</param>
internal sealed record Progress(bool IsDone, string? Obstacle, TimeSpan DelayedUntil = default);

/// <summary>A change of the intent, and the devices that are to follow it.</summary>
/// <param name="Command">Null if the switch moves by itself.</param>
/// <param name="Sockets">Those that it decides on. A newer move on any of them supersedes it.</param>
internal sealed record Move(Command? Command, IReadOnlyList<UsbPort> Sockets)
{
    /// <summary>Set for a switch, which has whichever sockets the config gives it, also after a reload.</summary>
    public SwitchPosition? Position { get; init; }

    /// <summary>The VM that the devices must end up in.</summary>
    public VmConfig? Filled { get; init; }

    /// <summary>The VM that must end up with none.</summary>
    public VmEndpoint? Emptied { get; init; }

    /// <summary>If it fails, its sockets go back to where they were. Otherwise the daemon keeps trying.</summary>
    public bool IsAllOrNothing { get; init; }

    public List<PortState> PortsIn(Ledger ledger) => ledger.Below(SocketsIn(ledger.Scene));

    public bool Touches(IEnumerable<UsbPort> ports, Scene scene)
    {
        bool Covers(UsbPort above, UsbPort below) => scene.Topology.Covering(below).Contains(above);

        return ports.Any(port => SocketsIn(scene).Any(own => Covers(own, port) || Covers(port, own)));
    }

    public bool Supersedes(Move older, Scene scene)
    {
        bool areBothSwitches = older.Position is not null && Position is not null;
        bool emptiesItsVm = Emptied is not null && Emptied == older.Filled?.Endpoint;

        // A replug decides on no socket.
        bool sharesSockets = Command is not Command.Replug && older.Touches(SocketsIn(scene), scene);
        return areBothSwitches || emptiesItsVm || sharesSockets;
    }

    /// <summary>Puts back what it has changed, and leaves what other moves have done meanwhile.</summary>
    public Intent Undone(Intent before, Scene scene)
    {
        var now = scene.Matcher.Intent;
        var byHand = now.ByHand;
        foreach (var port in Sockets)
        {
            var others = byHand.Without(port, scene.Topology);
            byHand = others with { Ports = [.. others.Ports, .. before.ByHand.On(port, scene.Topology)] };
        }

        return new Intent(byHand, Position is null ? now.Switch : before.Switch);
    }

    public Progress Check(Ledger ledger)
    {
        var scene = ledger.Scene;
        var emptied = Emptied is null ? null : scene.Vms.GetValueOrDefault(Emptied);
        if (emptied?.Readiness is Readiness.Silent)
        {
            return new Progress(IsDone: false, emptied.Condition);
        }

        if (Filled is not null && scene.Vms.GetValueOrDefault(Filled.Endpoint) is null or { IsRetiring: true })
        {
            return new Progress(IsDone: false, $"{Filled.Name} has left the config");
        }

        var pending = PortsIn(ledger).FindAll(port => !HasArrived(port, scene));
        bool isEmptied =
            emptied is null || (emptied.Readiness is not Readiness.Unknown && ledger.In(emptied.Id).Count == 0);
        var stuck = pending.Find(port => IsStuck(port, scene))?.Device;
        string? obstacle = stuck is null ? null : $"{stuck.Named}: {stuck.Status?.Reason}";
        return new Progress(
            pending.Count == 0 && isEmptied,
            obstacle,
            pending.Max(port => port.Device?.DelayedUntil) ?? default
        );
    }

    private IReadOnlyList<UsbPort> SocketsIn(Scene scene) => Position is null ? Sockets : scene.Matcher.SwitchPorts;

    private bool HasArrived(PortState port, Scene scene)
    {
        // The switch moves the rest, whatever keeps a disk.
        bool isLeftBehind = Position is not null && port.Device is { Usb.StaysPut: true } && IsStuck(port, scene);
        if (port.Device is not { Status.State: not ReportedState.Attached } device || isLeftBehind)
        {
            return true;
        }

        bool isWantedNowhere = device.Target is null && !PortRules.IsUndecided(port, scene);
        bool isBack = !port.Runs<Job.GiveBack>() && (!device.IsOwed || PortRules.KeeperOf(port, scene) is not null);

        // An excluded device stays behind, and that is no failure.
        return port.Guest is null && isWantedNowhere && isBack && (Filled is null || port.Wanted.Owners.Count == 0);
    }

    private bool IsStuck(PortState port, Scene scene)
    {
        if (port.Device is not { Status.State: ReportedState.Waiting } device)
        {
            return port.Device?.Status?.IsBlocked == true;
        }

        // One that waits for a VM that is off, on its way back to the host, is not stuck.
        return port.Guest is not null
            || device.Target is not null
            || Filled is not null
            || DeviceStatus.KernelWaitOf(port, scene) is not null;
    }
}
