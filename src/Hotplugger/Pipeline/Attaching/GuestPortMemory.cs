using System.Collections.Concurrent;
using Hotplugger.Config;
using Hotplugger.Usb.Wiring;
using Hotplugger.Vms;

namespace Hotplugger.Pipeline.Attaching;

/// <param name="Socket">The stable name of the socket that had the guest port last.</param>
internal sealed record RememberedPort(string Bus, int Port, string Socket);

/// <param name="Address">How the VM is reached.</param>
/// <param name="Hubs">The VM's <c>hubs</c> when the ports were chosen.</param>
internal sealed record RememberedVm(string Address, IReadOnlyList<string> Hubs, IReadOnlyList<RememberedPort> Ports);

/// <summary>The form of <c>guest-ports.json</c>. Later releases must go on reading it.</summary>
internal sealed record RememberedPorts(IReadOnlyList<RememberedVm> Vms);

/// <summary>
/// Which socket has had which guest port. Guests name devices after their ports, so a device on another
/// port gets another by-path name or COM number.
/// </summary>
internal sealed class GuestPortMemory(RememberedPorts stored, Action<RememberedPorts> store)
{
    private readonly ConcurrentDictionary<string, RememberedVm> _vms = new(
        stored.Vms.DistinctBy(vm => vm.Address).ToDictionary(vm => vm.Address)
    );

    /// <summary>Any thread may ask.</summary>
    /// <param name="socket">See <see cref="Topology.NamesOf"/>.</param>
    public PortWishes WishesOf(IReadOnlyList<string> socket, VmConfig vm, int? position)
    {
        var ports = PortsOf(vm);
        var own = socket.SelectMany(name => ports.Where(port => port.Socket == name)).ToList();
        return new PortWishes(
            [.. own.Select(AddressOf)],
            [.. ports.Except(own).Select(AddressOf)],
            position,
            vm.Ports.Count
        );
    }

    public void Remember(IReadOnlyList<string> socket, VmConfig vm, GuestAddress address)
    {
        var ports = PortsOf(vm);
        var entry = new RememberedPort(address.Bus, address.Port, socket[^1]);
        if (ports.Any(port => AddressOf(port) == address && socket.Contains(port.Socket)))
        {
            return;
        }

        var others = ports.Where(port => port.Bus != address.Bus || port.Port != address.Port);
        string name = vm.Endpoint.ToString();
        _vms[name] = new RememberedVm(name, vm.Hubs, [.. others, entry]);
        store(new RememberedPorts([.. _vms.Values.OrderBy(one => one.Address, StringComparer.Ordinal)]));
    }

    private static GuestAddress AddressOf(RememberedPort port) => new(port.Bus, port.Port);

    /// <summary>Whoever changes <c>hubs</c> wants the devices to move.</summary>
    private IReadOnlyList<RememberedPort> PortsOf(VmConfig vm)
    {
        var known = _vms.GetValueOrDefault(vm.Endpoint.ToString());
        return known is not null && known.Hubs.SequenceEqual(vm.Hubs) ? known.Ports : [];
    }
}
