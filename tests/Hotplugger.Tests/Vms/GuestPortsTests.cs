using Hotplugger.Usb;
using Hotplugger.Vms;

namespace Hotplugger.Tests.Vms;

public sealed class GuestPortsTests
{
    private static readonly GuestPorts Ports = new(
        [new("uhci", Full: 1), new("ehci", Full: 0, High: 1), new("xhci", Full: 3, High: 3, Super: 2)],
        port => port is { Bus.Name: "xhci", Number: 1 },
        new Remedies("add a controller", "add ports")
    );

    [Theory]
    [InlineData(5000, "", "xhci:2 xhci:3 ehci:1")]
    [InlineData(480, "", "xhci:3 xhci:2 ehci:1")]
    [InlineData(1.5, "", "xhci:3 xhci:2 uhci:1")]
    [InlineData(480, "ehci xhci", "ehci:1 xhci:3 xhci:2")]
    [InlineData(10000, "ehci xhci", "xhci:2 ehci:1 xhci:3")]
    public void Ports_come_best_first(double speed, string hubs, string expected) =>
        Assert.Equal(
            expected,
            string.Join(
                ' ',
                Ports
                    .For(
                        Make.Device(speed: speed),
                        hubs.Split(' ', StringSplitOptions.RemoveEmptyEntries),
                        PortWishes.None
                    )
                    .Select(port => $"{port.Bus.Name}:{port.Number}")
            )
        );

    [Fact]
    public void A_socket_gets_its_old_port_then_that_of_its_place_in_the_config_and_another_sockets_only_last()
    {
        var ports = new GuestPorts([new("xhci", 6, 6, 6)], _ => false, new Remedies("", ""));
        var wishes = new PortWishes(Own: [new("xhci", 6)], Others: [new("xhci", 4)], Position: 2, Listed: 3);

        Assert.Equal([6, 2, 5, 1, 3, 4], ports.For(Make.Device(), [], wishes).Select(port => port.Number));
    }

    [Theory]
    [InlineData("09040000010e020000 07058105000401", "xhci:2")] // a camera's isochronous endpoint
    [InlineData("0904000001ff000000 07058102000400 063000050000", "xhci:2")] // streams
    [InlineData("090400000108066200 07058102000400 063000050000", "xhci:2")] // a UAS disk's streams
    [InlineData("0904000001ff000000 07058102000400 063000000000", "xhci:2 xhci:3 ehci:1")]
    public void A_USB_3_device_gets_a_USB_2_port_only_if_QEMU_can_slow_it_down(string descriptors, string expected)
    {
        bool needsSuperSpeed = Descriptors
            .Endpoints(Convert.FromHexString(descriptors.Replace(" ", "")))
            .Exists(OddDevices.NeedsSuperSpeed);
        var device = Make.Device(speed: 5000) with { NeedsSuperSpeed = needsSuperSpeed };

        var ports = Ports.For(device, [], PortWishes.None);

        Assert.Equal(expected, string.Join(' ', ports.Select(port => $"{port.Bus.Name}:{port.Number}")));
    }

    [Fact]
    public void Hubs_that_are_all_of_the_wrong_speed_are_named_as_the_cause() =>
        Assert.StartsWith(
            "no bus in 'hubs' takes a 12 Mb/s device",
            Ports.Check(Make.Device(speed: 12), ["ehci"])?.Reason
        );

    [Fact]
    public void The_form_of_our_ids_never_changes()
    {
        var key = Make.Device("3-1.14").Key;
        Assert.Equal("hp-3-1_14-2-5f3a", GuestId.Of(key));
        Assert.Equal(key, GuestId.Parse("hp-3-1_14-2-5f3a"));
        Assert.All(["hp-printer", "hp-3-1_14-02-5f3a", "usb0"], id => Assert.Null(GuestId.Parse(id)));
    }
}
