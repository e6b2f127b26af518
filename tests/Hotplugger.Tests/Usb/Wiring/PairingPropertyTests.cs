using Hotplugger.Config;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Usb;
using Hotplugger.Usb.Naming;
using Hotplugger.Usb.Wiring;

namespace Hotplugger.Tests.Usb.Wiring;

/// <summary>Each half of each socket of many random machines is given to a VM in turn.</summary>
public sealed class PairingPropertyTests
{
    private const int Machines = 3000;

    /// <summary>Left out are deceptive hubs, which show exactly what a rightly wired one would.</summary>
    [Fact]
    public void No_device_goes_to_a_VM_from_outside_its_socket()
    {
        var decidable = Trials().Where(trial => !trial.Socket.Lineage().Any(socket => socket.IsDeceptive)).ToList();

        Assert.True(decidable.Count(trial => !trial.Socket.IsOrdinary) > 10_000);
        Assert.DoesNotContain(decidable, trial => trial.Given.Except(trial.Inside).Any());
    }

    [Fact]
    public void On_ordinary_boards_and_hubs_either_half_gives_every_device_in_the_socket()
    {
        var ordinary = Trials().Where(trial => trial.Socket.Lineage().All(socket => socket.IsOrdinary)).ToList();

        Assert.True(ordinary.Count > 10_000);
        Assert.DoesNotContain(ordinary, trial => trial.Inside.Except(trial.Given).Any());
    }

    private static IEnumerable<Trial> Trials()
    {
        for (int seed = 0; seed < Machines; seed++)
        {
            var wiring = new RandomWiring(seed);
            var topology = new Topology(wiring);
            foreach (var socket in wiring.Sockets)
            {
                List<UsbPort> inside =
                [
                    .. wiring.Devices.Keys.Where(port => wiring.Devices[port].Lineage().Contains(socket)),
                ];
                foreach (var half in socket.Halves)
                {
                    var matcher = new Matcher(ConfigFor(half), topology);
                    List<UsbPort> given = [.. wiring.Devices.Keys.Where(port => matcher.VmsListing(port).Any())];
                    yield return new Trial(seed, half, socket, inside, given);
                }
            }
        }
    }

    private static Configuration ConfigFor(UsbPort port)
    {
        var entry = new PortEntry(new PortName(port.ToString(), port), Place.Start);
        return new Configuration([new VmConfig("a", new VmEndpoint("/a")) { Ports = [entry] }]);
    }

    private sealed record Trial(int Seed, UsbPort Named, TrueSocket Socket, List<UsbPort> Inside, List<UsbPort> Given);
}
