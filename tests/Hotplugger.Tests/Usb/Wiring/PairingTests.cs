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

    [Theory]
    [InlineData("connector")]
    [InlineData("location")]
    public void A_USB_C_socket_on_two_controllers_is_one_socket_and_so_is_each_of_a_dock_in_it(string evidence)
    {
        AddLaptop();
        foreach (var (slow, fast, number) in new[] { ("3-1", "2-1", 1), ("3-3", "2-2", 2) })
        {
            Array.ForEach([slow, fast], port =>
                _host.SetOfPort(port, "location", evidence == "location" ? $"0x8000010{number}" : "0x0")
            );
            Array.ForEach(evidence == "connector" ? [slow, fast] : (string[])[], port =>
                _host.SetConnector(port, $"port{number}")
            );
        }

        _host.Plug("3-1", UsbDevice.HubClass, ports: 5);
        _host.Plug("2-1", UsbDevice.HubClass, ports: 4);

        Assert.Equal(("2-2 3-3", "2-1.3 3-1.3"), (PortsGivenBy("3-3"), PortsGivenBy("3-1.3")));
        Assert.DoesNotContain(Read().Ports, Read().IsUndecided);
        var each = new Matcher(
            Make.Configuration("a: {socket: /a, ports: 3-3}", "b: {socket: /b, ports: 2-2}"),
            Read()
        );
        Assert.Equal("b", Assert.Single(each.VmsListing(Make.Port("2-2"))).Name);
    }

    [Fact]
    public void A_USB_C_socket_whose_halves_cannot_be_told_is_undecided_until_a_dock_tells()
    {
        AddLaptop();
        _host.SetOfPort("3-4", "connect_type", "hardwired");
        Assert.Equal("3-3", PortsGivenBy("3-3"));
        Assert.Equal(
            (true, true, false),
            (
                Read().IsUndecided(Make.Port("3-3")),
                Read().IsUndecided(Make.Port("2-2")),
                Read().IsUndecided(Make.Port("3-4"))
            )
        );

        foreach (string half in (string[])["3-3", "2-2"])
        {
            _host.Plug(half, UsbDevice.HubClass, ports: 1);
            File.WriteAllBytes(
                $"{_host.Sys}{_host.DevPath(half)}/bos_descriptors",
                [5, 15, 25, 0, 1, 20, 16, 4, 0, 7, .. new byte[15]]
            );
        }

        Assert.Equal("2-2 2-2.1 3-3 3-3.1", PortsGivenBy("3-3"));
    }

    /// <summary>The processor's controller has the USB 3 halves of two sockets, and the chipset's has their USB 2 halves.</summary>
    private void AddLaptop()
    {
        const string Processor = "/devices/pci0000:00/0000:00:0d.0";
        _host.AddBus(1, 480, 1, Processor);
        _host.AddBus(2, 20000, 2, Processor);
        _host.AddBus(3, 480, 4);
        _host.AddBus(4, 20000, 1);
        _host.Pair("3-2", "4-1");
        _host.SetOfPort("3-2", "location", "0x80000103");
        _host.SetOfPort("4-1", "location", "0x80000103");
        _host.SetOfPort("1-1", "connect_type", "not used");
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
