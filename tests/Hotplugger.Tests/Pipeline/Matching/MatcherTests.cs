using System.Text.Json;
using Hotplugger.Control;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Usb;
using Hotplugger.Usb.Wiring;

namespace Hotplugger.Tests.Pipeline.Matching;

public sealed class MatcherTests : IDisposable
{
    private readonly GeneratedHost _host = new();
    private Overrides _overrides = Overrides.None;

    // Firmware often gives the two halves of a socket different numbers.
    public MatcherTests()
    {
        _host.AddBus(1, 480, 12);
        _host.AddBus(2, 5000, 4);
        _host.Pair("1-1", "2-3");
        _host.Plug("1-1", UsbDevice.HubClass, ports: 4);
        _host.Plug("2-3", UsbDevice.HubClass, ports: 4);
        _host.Pair("1-1.2", "2-3.1");
        _host.Plug("1-1.2", UsbDevice.HubClass, ports: 4);
        _host.Plug("2-3.1", UsbDevice.HubClass, ports: 4);
        _host.Pair("1-1.2.4", "2-3.1.4");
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
    public void The_deepest_entry_alone_counts() =>
        Assert.Equal("b", Owners(Make.Device("2-3.1"), "ports: 2-3", "ports: 1-1.2"));

    [Fact]
    public void An_entry_for_the_other_half_overrides_the_pairing()
    {
        Assert.Equal("b", Owners(Make.Device("2-3"), "ports: 1-1", "ports: 2-3"));
        Assert.Equal("a", Owners(Make.Device("1-1"), "ports: 1-1", "ports: 2-3"));
    }

    [Fact]
    public void VMs_that_share_a_port_come_in_the_files_order() =>
        Assert.Equal(
            "a b",
            Owners(Make.Device("1-5"), "ports: [1-5, usb1-port5]", "ports: pci-0000:00:14.0-usbv2-0:5")
        );

    [Fact]
    public void Nobody_gets_a_hub() =>
        Assert.Equal("", Owners(Make.Device("1-1") with { Classes = [UsbDevice.HubClass] }, "ports: 1-1"));

    [Theory]
    [InlineData("id: 046D:C52B", true)]
    [InlineData("id: '0x46d:0xc52b'", true)]
    [InlineData("id: '046d:c5[!3-9]?'", true)]
    [InlineData("id: '1050:*'", false)]
    [InlineData("serial: 0012", true)]
    [InlineData("serial: 12", false)]
    [InlineData("product: '*[a-z]oard', class: HID", true)]
    [InlineData("product: Key, class: hid", false)]
    [InlineData("class: 0x3", true)]
    [InlineData("class: mass_storage", false)]
    [InlineData("manufacturer: '?*'", false)]
    [InlineData("port: 2-3", true)]
    [InlineData("port: '*-usbv2-0:1.[4-6]'", true)]
    [InlineData("port: 1-10", false)]
    [InlineData("attr: {speed: 480, authorized: '[12]'}", true)]
    [InlineData("attr: {absent: '*'}", false)]
    public void A_rule_claims_or_excludes_what_matches_all_its_parts(string rule, bool matches)
    {
        var device = Plugged("1-1.4");
        Assert.Equal(matches ? "a" : "", Owners(device, $"devices: {{{rule}}}"));
        Assert.Equal(matches ? "" : "a", Owners(device, $"ports: 1-1, exclude: {{{rule}}}"));
    }

    [Theory]
    [InlineData("serial: Maker_Stick_v1.0_2eba2b49", true)]
    [InlineData("serial: 'Maker_Stick_v1.0_2eba2b49-0:0'", true)]
    [InlineData("serial: Maker_Stick_v1.0_ffffffff", false)]
    [InlineData("product: Stick_v1.0", true)]
    [InlineData("product: Stick_v2.0", false)]
    [InlineData("serial: 'Maker*'", false)]
    public void A_value_in_udevs_spelling_matches(string rule, bool matches)
    {
        var stick = Make.Device("1-5") with { Manufacturer = "Maker", Product = "Stick v1.0", Serial = "2eba2b49" };
        Assert.Equal(matches ? "" : "a", Owners(stick, $"ports: 1-5, exclude: {{{rule}}}"));
    }

    [Fact]
    public void An_override_beats_a_rule_which_beats_a_port()
    {
        string[] vms = ["ports: 1-1.4", "devices: {class: hid}", "hubs: x"];
        var (device, topology) = (Plugged("1-1.4"), new Topology(new Sysfs(_host.Sys)));
        Assert.Equal("b", Owners(device, vms));

        _overrides = _overrides.With(Make.Port("1-1.4"), null, topology);
        Assert.Equal("", Owners(device, vms));
        _overrides = _overrides.With(Make.Port("2-3"), "c", topology);
        Assert.Equal("c", Owners(device, vms));
        Assert.Equal("", Owners(device, [.. vms[..2], "exclude: {class: hid}"]));
        Assert.Equal("b", Owners(device, vms[..2]));
        _overrides = _overrides.Without(Make.Port("1-1"), topology).WithDetached("b");
        Assert.Equal("", Owners(device, vms));
    }

    [Fact]
    public void Stored_overrides_of_the_first_release_load()
    {
        var stored = JsonElement.Parse(
            """{"ports":[{"port":"pci-0000:00:14.0-usbv2-0:5","vm":"b"}],"detached_vms":["a"]}"""
        );
        _overrides = PublicJson.Read<OverridesInfo>(stored).ToOverrides();
        Assert.Equal(
            ("b", ""),
            (Owners(Make.Device("1-5"), "ports: 1-6", "hubs: x"), Owners(Make.Device("1-6"), "ports: 1-6"))
        );
    }

    [Fact]
    public void Two_identical_devices_go_to_two_VMs_by_port()
    {
        string[] vms = ["devices: {id: '046d:c52b', port: 1-5}", "devices: {id: '046d:c52b', port: 1-6}"];
        Assert.Equal(("a", "b"), (Owners(Plugged("1-5"), vms), Owners(Plugged("1-6"), vms)));
    }

    [Fact]
    public void An_exclusion_that_cannot_be_checked_keeps_the_device_with_the_host()
    {
        var device = Plugged("1-5");
        Directory.CreateDirectory($"{_host.Sys}{_host.DevPath("1-5")}/unreadable");
        Assert.Equal("", Owners(device, "ports: 1-5, exclude: {attr: {unreadable: x}}"));
    }

    [Theory]
    [InlineData("ports: 1-5, exclude: {class: hid, except: [{serial: 9}, {serial: 0012}]}", "a")]
    [InlineData("ports: 1-5, exclude: {class: hid, except: {serial: 9}}", "")]
    [InlineData("ports: 1-5, exclude: [{class: hid, except: {serial: 0012}}, {port: 1-5}]", "")]
    [InlineData("devices: {class: hid, except: {attr: {speed: 480}}}", "")]
    [InlineData("devices: {class: hid, except: {attr: {speed: 12}}}", "a")]
    public void An_exception_holds_for_its_own_rule_alone(string settings, string owners) =>
        Assert.Equal(owners, Owners(Plugged("1-5"), settings));

    private UsbDevice Plugged(string port)
    {
        _host.Plug(port, serial: "0012  ");
        return Assert.IsType<UsbDevice>(new Sysfs(_host.Sys).Read(Make.Port(port)).Device);
    }

    private string Owners(UsbDevice device, params string[] settings)
    {
        var config = Make.Configuration([
            .. settings.Select((vm, index) => $"{(char)('a' + index)}: {{socket: /run/{index}, {vm}}}"),
        ]);
        var sysfs = new Sysfs(_host.Sys);
        var matcher = new Matcher(config, new Topology(sysfs), new Intent(_overrides).Within(config));
        var ownership = matcher.OwnerOf(sysfs.WithAttributes(device, [.. config.AttributeNames()]));
        return string.Join(' ', ownership.Vms.Select(vm => vm.Name));
    }
}
