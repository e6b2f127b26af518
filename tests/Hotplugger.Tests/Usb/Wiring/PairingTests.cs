using Hotplugger.Pipeline.Matching;
using Hotplugger.Usb;
using Hotplugger.Usb.Wiring;

namespace Hotplugger.Tests.Usb.Wiring;

/// <summary>The shapes of real machines on which the kernel's links are wrong.</summary>
public sealed class PairingTests : IDisposable
{
    private readonly GeneratedHost _host = new();

    public void Dispose() => _host.Dispose();

    [Theory]
    [InlineData("2-1", "1-1.1 2-1")]
    [InlineData("2-3", "1-1.3 2-3")]
    [InlineData("1-1.2", "1-1.2 2-2")]
    public void On_a_VL805_a_socket_is_a_root_port_and_a_port_of_the_inner_hub(string entry, string ports)
    {
        _host.AddBus(1, 480, 1);
        _host.AddBus(2, 5000, 4);
        _host.Plug("1-1", UsbDevice.HubClass, id: "2109:3431", ports: 4);
        _host.Pair("1-1", "2-1");

        Assert.Equal(ports, PortsGivenBy(entry));
    }

    [Theory]
    [InlineData("2-1.1", "2-1.1")]
    [InlineData("1-1.4", "1-1.4")]
    [InlineData("1-1.2", "1-1.2")]
    public void On_a_dock_with_crossed_numbers_a_name_covers_only_its_half(string entry, string ports)
    {
        PlugHub("1", _host.WithXhci(ports: 1));
        _host.Plug("1-1.1", UsbDevice.HubClass, ports: 4);
        _host.Plug("2-1.4", UsbDevice.HubClass, ports: 4);

        Assert.Equal(ports, PortsGivenBy(entry));
        Assert.True(Read().IsUndecided(Make.Port(entry)));
    }

    [Fact]
    public void An_ordinary_hub_pairs_by_itself()
    {
        PlugHub("1", _host.WithXhci(ports: 1));

        Assert.Equal("1-1.3 2-1.3", PortsGivenBy("2-1.3"));
        Assert.DoesNotContain(Read().Ports, Read().IsUndecided);
    }

    [Fact]
    public void Half_a_hub_on_its_way_does_not_part_the_neighbouring_sockets()
    {
        var memory = new PairingMemory();
        _host.WithXhci(ports: 2);
        Read(memory);

        _host.Plug("2-1", UsbDevice.HubClass, ports: 4);

        Assert.Equal(Make.Port("2-2"), Read(memory, seconds: 10).OtherHalf(Make.Port("1-2")));
        Assert.Null(Read(memory, seconds: 13).OtherHalf(Make.Port("1-2")));
    }

    [Fact]
    public void Two_devices_on_one_supposed_socket_discredit_the_hub_also_after_one_has_left()
    {
        var memory = new PairingMemory();
        _host.WithXhci(ports: 2).Plug("1-1");
        _host.Plug("2-1");
        Read(memory);

        _host.Unplug("2-1");

        Assert.Null(Read(memory, seconds: 1).OtherHalf(Make.Port("1-2")));
    }

    [Fact]
    public void A_half_whose_other_half_is_unknown_gets_a_warning_until_one_of_the_other_speed_is_listed()
    {
        _host.AddBus(1, 480, 6);
        _host.AddBus(2, 5000, 2);
        _host.Pair("1-1", "2-1");

        var warning = Assert.Single(PortWarnings.OfPairing(Make.Configuration("a: {socket: /a, ports: 2-1}"), Read()));

        Assert.Contains("run 'hotplugger assign VM' again", warning.Message);
        Assert.Empty(PortWarnings.OfPairing(Make.Configuration("a: {socket: /a, ports: [2-1, 1-5]}"), Read()));
    }

    /// <summary>A USB 3 hub, with the links that the kernel guesses.</summary>
    private static void PlugHub(string socket, GeneratedHost host)
    {
        host.Plug($"1-{socket}", UsbDevice.HubClass, ports: 4);
        host.Plug($"2-{socket}", UsbDevice.HubClass, ports: 4);
        for (int port = 1; port <= 4; port++)
        {
            host.Pair($"1-{socket}.{port}", $"2-{socket}.{port}");
        }
    }

    private Topology Read(PairingMemory? memory = null, int seconds = 0) =>
        new(new Sysfs(_host.Sys), memory, TimeSpan.FromSeconds(seconds));

    private string PortsGivenBy(string entry)
    {
        var config = Make.Configuration($"a: {{socket: /a, ports: {entry}}}");
        var matcher = new Matcher(config, Read());
        var ports = matcher.Topology.Ports.Where(port => matcher.VmsListing(port).Any());
        return string.Join(' ', ports.Order(UsbPort.TreeOrder));
    }
}
