using Hotplugger.Config;
using Hotplugger.Control.Switching;
using Hotplugger.Control.Varlink;
using Hotplugger.Pipeline.Coordination;
using Hotplugger.Pipeline.Moving;
using Hotplugger.Usb;

namespace Hotplugger.Control.Methods;

/// <summary>The methods that move devices. Each resolves its caller's words, posts a command and waits for the outcome.</summary>
/// <param name="storeIntent">Returns when what the coordinator has left for the next daemon is written.</param>
internal sealed class MoveMethods(
    Coordinator coordinator,
    HotkeyReaders hotkey,
    ProxmoxSpares spares,
    PowerCycle power,
    Action storeIntent
)
{
    public async Task<DevicesReply> AttachAsync(AttachParameters asked, Caller caller)
    {
        var view = await coordinator.ViewAsync();
        var ports = PortsOf(view, asked.Port, asked.Ports);
        return await MoveAsync(new Command.Attach(ports, Reports.VmNamed(view, asked.Vm).Name), asked.Force, caller);
    }

    public async Task<DevicesReply> DetachAsync(DetachParameters asked, Caller caller)
    {
        var view = await coordinator.ViewAsync();
        Command command = asked switch
        {
            { Vm: null } => new Command.Detach(PortsOf(view, asked.Port, asked.Ports)),
            { Port: null, Ports: null, Vm: { } vm } => new Command.DetachVm(Reports.VmNamed(view, vm).Name),
            _ => throw VarlinkException.InvalidParameter("port"),
        };
        var reply = await MoveAsync(command, asked.Force, caller);
        if (asked.Vm is { } name)
        {
            await spares.AwaitTakeBackAsync(Reports.VmNamed(view, name).Config);
        }

        return reply;
    }

    public async Task<DevicesReply> ResetAsync(ResetParameters asked, Caller caller)
    {
        var view = await coordinator.ViewAsync();
        Command command = asked switch
        {
            { Port: null, Vm: null } => new Command.Reset(Port: null),
            { Port: { } port, Vm: null } => new Command.Reset(Reports.Resolve(view.Matcher, port)),
            { Port: null, Vm: { } vm } => new Command.ResetVm(Reports.VmNamed(view, vm).Name),
            _ => throw VarlinkException.InvalidParameter("port"),
        };
        return await MoveAsync(command, asked.Force, caller);
    }

    public async Task<ReplugReply> ReplugAsync(ReplugParameters asked, Caller caller)
    {
        var view = await coordinator.ViewAsync();
        var command = new Command.Replug(Reports.Resolve(view.Matcher, asked.Port), asked.Power == true);
        if (command.IsByPower)
        {
            return await power.RunAsync(view, command.Port, () => MoveAsync(command, asked.Force, caller));
        }

        var reply = await MoveAsync(command, asked.Force, caller);
        return new ReplugReply(reply.Devices, CutsPower: null);
    }

    public async Task<SwitchReply> SwitchAsync(SwitchParameters asked, Caller caller)
    {
        var view = await coordinator.ViewAsync();
        string? place = asked.Vm;
        if (view.Switch is not null && place is not (null or SwitchConfig.Host))
        {
            place = Reports.VmNamed(view, place).Name;
        }

        var done = await CarryOutAsync(new Command.Switch(place), caller);
        return new SwitchReply($"{done.Place}", await StatusesOfAsync(done), hotkey.Problem);
    }

    /// <summary>A caller gives one or the other.</summary>
    private static List<UsbPort> PortsOf(LedgerView view, string? port, IReadOnlyList<string>? ports)
    {
        if (ports is null)
        {
            return [Reports.Resolve(view.Matcher, port ?? throw VarlinkException.InvalidParameter("port"))];
        }

        if (port is not null || ports.Count == 0 || ports.Any(one => one is null))
        {
            throw VarlinkException.InvalidParameter("ports");
        }

        return [.. ports.Select(name => Reports.Resolve(view.Matcher, name))];
    }

    private async Task<DevicesReply> MoveAsync(Command command, bool? force, Caller caller)
    {
        var done = await CarryOutAsync(command with { IsForced = force == true }, caller);
        return new DevicesReply(await StatusesOfAsync(done));
    }

    private async Task<Outcome.Done> CarryOutAsync(Command command, Caller caller)
    {
        var outcome = await coordinator.CarryOutAsync(command with { User = caller.Peer.Describe() });

        // Before anyone is told, so that no crash forgets what a caller knows to be done.
        storeIntent();
        return outcome is Outcome.Failed failed
            ? throw VarlinkException.Failed(failed.Reason, failed.Kind)
            : (Outcome.Done)outcome;
    }

    private async Task<List<DeviceStatusInfo>> StatusesOfAsync(Outcome.Done done)
    {
        var view = await coordinator.ViewAsync();
        return Reports.Statuses(view.Devices.Where(device => done.Devices.Contains(device.Usb.Key)));
    }
}
