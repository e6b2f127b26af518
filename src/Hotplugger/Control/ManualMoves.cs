using System.Diagnostics.CodeAnalysis;
using Hotplugger.Pipeline;
using Hotplugger.Pipeline.Health;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Pipeline.Records;
using Hotplugger.Usb;
using Hotplugger.Vms;

namespace Hotplugger.Control;

/// <summary>Changes the overrides, and waits until the devices have followed.</summary>
[SuppressMessage(
    "Design",
    "CA1001",
    Justification = "A SemaphoreSlim holds nothing to dispose unless its wait handle is used."
)]
internal sealed class ManualMoves(Coordinator coordinator, Action<Overrides> remember, TimeProvider time)
{
    /// <summary>How often obstacles are looked for. The end of a move needs no look, as <see cref="Observe"/> tells of it.</summary>
    private static readonly TimeSpan Glance = TimeSpan.FromMilliseconds(250);
    private static readonly TimeSpan Limit = TimeSpan.FromSeconds(90);

    /// <summary>An obstacle that lasts less is no failure: the daemon's next try may get through.</summary>
    private static readonly TimeSpan Grace = TimeSpan.FromSeconds(1.5);

    // One at a time, so that undoing one undoes no other.
    private readonly SemaphoreSlim _turn = new(1);
    private readonly WakeSignal _wake = new();

    /// <summary>The move that is under way. Only the coordinator's task touches this.</summary>
    private Move? _awaited;

    /// <summary>Call it on the coordinator's task, after each change to the ledger.</summary>
    public void Observe(Ledger ledger)
    {
        if (_awaited?.Check(ledger).IsDone == true)
        {
            _awaited = null;
            _wake.Send();
        }
    }

    public Task<DevicesReply> AttachAsync(IReadOnlyList<string> portNames, string vmName) =>
        MoveAsync(ledger =>
        {
            List<UsbPort> ports = [.. portNames.Select(name => Reports.Resolve(ledger.Topology, name))];
            return Filling(ledger, ports, vmName);
        });

    /// <summary>Several ports go together or not at all. For a single one the daemon keeps trying.</summary>
    public Task<DevicesReply> DetachPortsAsync(IReadOnlyList<string> portNames) =>
        MoveAsync(ledger =>
        {
            List<UsbPort> ports = [.. portNames.Select(name => Reports.Resolve(ledger.Topology, name))];
            return Giving(ledger, ports, vm: null) with { Undo = ports.Count > 1 ? ledger.Overrides : null };
        });

    /// <param name="vmName">Null for the host, which gets what it can, as nothing is safer to go back to.</param>
    public Task<DevicesReply> SwitchAsync(string? vmName) =>
        MoveAsync(ledger =>
        {
            List<UsbPort> ports = [.. ledger.Matcher.SwitchPorts];
            return vmName is null ? Giving(ledger, ports, vm: null) : Filling(ledger, ports, vmName);
        });

    /// <summary>Changes the overrides with no device to wait for.</summary>
    public Task ChangeAsync(Func<Ledger, Overrides> change) => MoveAsync(ledger => new Move(change(ledger), []));

    public Task<DevicesReply> DetachVmAsync(string vmName) =>
        MoveAsync(ledger =>
        {
            var vm = Reports.VmNamed(ledger, vmName);
            List<TrackedDevice> held = [.. ledger.Devices.Where(device => device.State.Holder == vm)];
            return new Move(ledger.Overrides.WithDetached(vmName), held) { Emptied = vm };
        });

    public Task<DevicesReply> ResetAsync(string? portName) =>
        MoveAsync(ledger =>
        {
            if (portName is not null)
            {
                var port = Reports.Resolve(ledger.Topology, portName);
                return new Move(ledger.Overrides.Without(port, ledger.Topology), Reports.Below(ledger, port));
            }

            var byConfig = new Matcher(ledger.Config, ledger.Topology);
            var overridden = ledger.Devices.Where(device => byConfig.OwnerOf(device.Usb).Rule != device.Ownership.Rule);
            return new Move(Overrides.None, [.. overridden]);
        });

    public Task<DevicesReply> ReplugAsync(string portName) =>
        MoveAsync(ledger =>
        {
            var port = Reports.Resolve(ledger.Topology, portName);
            var plugged = Reports.Below(ledger, port).FindAll(device => !device.Usb.IsHub);
            if (plugged.Count == 0)
            {
                throw VarlinkException.Failed(
                    $"nothing is plugged into {ledger.Topology.NameOf(port)}; 'hotplugger status' lists the devices"
                );
            }

            var devices = plugged.FindAll(device => device.Target is not null);
            if (devices.Count == 0)
            {
                throw VarlinkException.Failed($"{plugged[0].Named} is in no VM: {plugged[0].Status?.Reason}");
            }

            devices.ForEach(device => ledger.MarkBroken(device, DeviceFault.Replug));
            return new Move(ledger.Overrides, devices);
        });

    private static Move Filling(Ledger ledger, List<UsbPort> ports, string vmName)
    {
        var vm = Reports.VmNamed(ledger, vmName);
        var move = Giving(ledger, ports, vmName);
        var afterwards = new Matcher(ledger.Config, ledger.Topology, move.Overrides);
        foreach (var port in ports)
        {
            RefuseIfHopeless(Reports.Below(ledger, port).FindAll(device => !device.Usb.IsHub), vm, afterwards);
        }

        return move with
        {
            Filled = vm,
            Undo = ledger.Overrides,
        };
    }

    /// <param name="vm">Null for the host.</param>
    private static Move Giving(Ledger ledger, List<UsbPort> ports, string? vm)
    {
        var overrides = ledger.Overrides;
        foreach (var port in ports)
        {
            overrides = overrides.With(port, vm, ledger.Topology);
        }

        return new Move(overrides, [.. ports.SelectMany(port => Reports.Below(ledger, port)).Distinct()]);
    }

    /// <summary>What is sure to fail is refused before any device leaves the VM that has it.</summary>
    private static void RefuseIfHopeless(List<TrackedDevice> devices, TrackedVm vm, Matcher afterwards)
    {
        if (devices.Count == 0)
        {
            return;
        }

        if (vm.State is VmState.Off or VmState.Stalled)
        {
            throw VarlinkException.Failed($"{vm.Condition}; nothing was changed");
        }

        var ownerships = devices.ConvertAll(device => afterwards.OwnerOf(device.Usb));
        if (ownerships.TrueForAll(ownership => ownership.Vms.Count == 0))
        {
            throw VarlinkException.Failed($"{ownerships[0].Rule}; nothing was changed");
        }
    }

    private async Task<DevicesReply> MoveAsync(Func<Ledger, Move> plan)
    {
        await _turn.WaitAsync();
        try
        {
            var move = await coordinator.AskAsync(ledger =>
            {
                var planned = plan(ledger);
                foreach (var device in planned.Devices)
                {
                    device.History.ClearForMove();
                    device.RetryNow();
                    ledger.Unsettle(device.Port);
                }
                return planned;
            });
            if (await CarryOutAsync(move) is not { } obstacle)
            {
                return await coordinator.AskAsync(ledger => new DevicesReply(
                    Reports.Statuses(move.StillPlugged(ledger), ledger.Now)
                ));
            }

            if (move.Undo is null)
            {
                throw VarlinkException.Failed($"{obstacle}; the daemon keeps trying");
            }

            await CarryOutAsync(new Move(move.Undo, move.Devices));
            throw VarlinkException.Failed($"{obstacle}. The move was undone");
        }
        finally
        {
            _turn.Release();
        }
    }

    /// <summary>Returns the obstacle, or null once the move is done.</summary>
    private async Task<string?> CarryOutAsync(Move move)
    {
        await coordinator.OverrideAsync(move.Overrides);

        // While the devices are on their way, and before anyone is told that they are there.
        remember(move.Overrides);

        try
        {
            return await AwaitEndAsync(move);
        }
        finally
        {
            await coordinator.AskAsync(_ => _awaited = null);
        }
    }

    private async Task<string?> AwaitEndAsync(Move move)
    {
        using var alarm = new Alarm(time, _wake.Send);
        var start = time.Now();
        var lastClear = start;
        while (true)
        {
            var progress = await coordinator.AskAsync(ledger =>
            {
                _awaited = move;
                return move.Check(ledger);
            });
            if (progress.IsDone)
            {
                return null;
            }

            if (progress.Obstacle is null)
            {
                lastClear = time.Now();
            }

            if (time.Now() - lastClear > Grace)
            {
                return progress.Obstacle;
            }

            if (time.Now() - start > Limit + progress.Delay)
            {
                return $"the move has not ended after {Limit.TotalSeconds} s; see 'hotplugger status'";
            }

            alarm.Set(time.Now() + Glance);
            await _wake.WaitAsync(default);
        }
    }
}
