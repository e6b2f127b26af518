using Hotplugger.Config;
using Hotplugger.Pipeline.Ports;

namespace Hotplugger.Tests.Pipeline.Exhaustive;

/// <summary>Says where a world that has come to rest differs from what users are promised. Of the daemon it asks only what 'status' shows, and whether it is done.</summary>
internal static class Judge
{
    public static string? Complaint(World world)
    {
        if (world.Unanswered.Length > 0)
        {
            return "a verb has not ended";
        }

        if (
            world.Vms.FirstOrDefault(vm => vm.Name == world.Core.Switch.Place) is
            { Mode: Mode.Off or Mode.Paused } place
        )
        {
            return $"the switch rests with {place.Name}, which cannot use it";
        }

        var (scene, ports, _) = world.Core.Ledger;
        if (
            ports.FirstOrDefault(port => PortPlan.Decide(port, [], scene, null, world.Now).Effects.Count > 0) is
            { } open
        )
        {
            return $"what is to be done on {open.Port} waits for an event that may never come";
        }

        var answering = world.Vms.Where(vm => vm.Mode != Mode.Hung);
        if (answering.FirstOrDefault(vm => vm.Devices.Any(key => world.At(key.Port).Device?.Key != key)) is { } stale)
        {
            return $"{stale.Name} still lists a device that was pulled";
        }

        return world
            .Sockets.Select(socket => Complaint(world, socket))
            .FirstOrDefault(complaint => complaint is not null);
    }

    private static string? Complaint(World world, Socket socket)
    {
        var owners = Owners(world, socket).FindAll(vm => vm.Mode != Mode.Off);
        var status = world.Core.Ledger.At(socket.Port)?.Device?.Status;
        if (socket.Device is null)
        {
            bool isToBeHeld = owners.Exists(vm => world.Config.Find(vm.Name)?.Reserve == Reserve.Running);
            return isToBeHeld && !socket.IsHeld
                ? $"the host would meet what is plugged into {socket.Port}"
                : IfNeedless(socket, owners);
        }

        if (world.HolderOf(socket) is { } holder)
        {
            return holder.Mode == Mode.Hung ? null : ComplaintInVm(world, socket, holder, owners, status);
        }

        // A VM that hangs may have been about to get it, or may say that it has it.
        if (owners.Exists(vm => vm.Mode == Mode.Hung) && world.Core.Ledger.At(socket.Port)?.Guest is not null)
        {
            return null;
        }

        if (!socket.HasDrivers || socket.IsHeld)
        {
            return $"{socket.Name} is with neither the host nor a VM";
        }

        if (owners.Count == 0 || owners.Exists(vm => vm.Mode == Mode.Hung))
        {
            return null;
        }

        if (!socket.IsMounted && owners.TrueForAll(vm => vm.Flaw == Flaw.None))
        {
            return $"{socket.Name} does not get to {owners[0].Name}";
        }

        return status?.IsBlocked == true
            ? null
            : $"{owners[0].Name} does not take {socket.Name}, and 'status --check' says OK";
    }

    private static string? IfNeedless(Socket socket, List<Qemu> owners) =>
        socket.IsHeld && owners.Count == 0 ? $"{socket.Port} is kept from the host for no VM" : null;

    private static string? ComplaintInVm(
        World world,
        Socket socket,
        Qemu holder,
        List<Qemu> owners,
        DeviceStatus? status
    )
    {
        if (!owners.Contains(holder) && !(socket == world.Disk && MayKeepDisk(world, holder)))
        {
            return $"{socket.Name} stays in {holder.Name}, which is not to have it";
        }

        if (socket.HasDrivers || (!socket.IsHeld && world.Config.Find(holder.Name)?.Reserve == Reserve.Running))
        {
            return $"the host can meet {socket.Name}, which {holder.Name} has";
        }

        return (status?.State, status?.Vm) == (ReportedState.Attached, holder.Name)
            ? null
            : $"{socket.Name} works in {holder.Name}, and its status is {status}";
    }

    private static bool MayKeepDisk(World world, Qemu vm)
    {
        var byHand = world.Core.Ledger.Scene.Matcher.Intent.ByHand;
        bool isMovedByHand =
            byHand.DetachedVms.Contains(vm.Name)
            || byHand.Ports.Any(manual => manual.Port.Port.Number == world.Disk.Port.Number);
        return !isMovedByHand && (world.Config.Switch is not null || Lists(world.Config.Find(vm.Name), world.Disk));
    }

    private static List<Qemu> Owners(World world, Socket socket)
    {
        var overrides = world.Core.Ledger.Scene.Matcher.InForce;
        IEnumerable<string> names = overrides.Ports.FirstOrDefault(manual =>
            manual.Port.Port.Number == socket.Port.Number
        )
            is { } moved
            ? [moved.Vm ?? SwitchConfig.Host]
            : world.Config.Vms.Where(vm => Lists(vm, socket)).Select(vm => vm.Name).Except(overrides.DetachedVms);
        return [.. names.SelectMany(name => world.Vms.Where(vm => vm.Name == name))];
    }

    private static bool Lists(VmConfig? vm, Socket socket) =>
        vm?.Ports.Any(entry => entry.Name.Port == socket.Port) == true;
}
