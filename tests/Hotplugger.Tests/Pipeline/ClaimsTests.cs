using Hotplugger.Pipeline;
using Hotplugger.Usb;

namespace Hotplugger.Tests.Pipeline;

public sealed class ClaimsTests : IDisposable
{
    private readonly GeneratedHost _host = new();

    // Firmware often gives the two halves of a socket different numbers.
    public ClaimsTests()
    {
        _host.AddBus(1, 480, 12);
        _host.AddBus(2, 5000, 4);
        _host.Pair("1-1", "2-3");
        _host.Plug("1-1", UsbDevice.HubClass, ports: 4);
        _host.Plug("2-3", UsbDevice.HubClass, ports: 4);
        _host.Pair("1-1.2", "2-3.1");
    }

    public void Dispose() => _host.Dispose();

    [Theory]
    [InlineData("1-1", "1-10", "")]
    [InlineData("1-1", "2-1", "")]
    [InlineData("1-1", "2-3", "a")]
    [InlineData("2-3", "1-1.4.7", "a")]
    [InlineData("1-1.2", "2-3.1", "a")]
    [InlineData("1-1.2", "2-3.2", "")]
    [InlineData("1-1.2.4", "2-3.1.4", "a")]
    [InlineData("usb1", "2-3", "a")]
    [InlineData("usb1", "2-4", "")]
    public void An_entry_covers_both_halves_of_its_socket_and_all_below(string entry, string port, string owners) =>
        Assert.Equal(owners, Owners(Make.Device(port), $"ports: {entry}"));

    [Fact]
    public void The_deepest_entry_alone_counts() => Assert.Equal("b", Owners(Make.Device("2-3.1"), "ports: 2-3", "ports: 1-1.2"));

    [Fact]
    public void An_entry_for_the_other_half_overrides_the_pairing()
    {
        Assert.Equal("b", Owners(Make.Device("2-3"), "ports: 1-1", "ports: 2-3"));
        Assert.Equal("a", Owners(Make.Device("1-1"), "ports: 1-1", "ports: 2-3"));
    }

    [Fact]
    public void VMs_that_share_a_port_come_in_the_files_order() =>
        Assert.Equal("a b", Owners(Make.Device("1-5"), "ports: [1-5, usb1-port5]", "ports: pci-0000:00:14.0-usbv2-0:5"));

    [Fact]
    public void Nobody_gets_a_hub() => Assert.Equal("", Owners(Make.Device("1-1") with { Classes = [UsbDevice.HubClass] }, "ports: 1-1"));

    private string Owners(UsbDevice device, params string[] settings)
    {
        var config = Make.Configuration([.. settings.Select((vm, index) => $"{(char)('a' + index)}: {{socket: /run/{index}, {vm}}}")]);
        return string.Join(' ', new Claims(config, new Topology(new Sysfs(_host.Sys))).Of(device).Vms.Select(vm => vm.Name));
    }
}
