using Hotplugger.Pipeline.Matching;
using Hotplugger.Usb.Wiring;

namespace Hotplugger.Tests.Config;

/// <summary>A rule matches what the user can see.</summary>
public sealed class RuleNameTests
{
    [Theory]
    [InlineData("manufacturer: Eaton", "ups")]
    [InlineData("product: eaton 5e", "ups")]
    [InlineData("product: 'EATON*'", "ups")]
    [InlineData("product: WD Elements 25A3", "disk")]
    [InlineData("serial: 57583a", "disk")]
    [InlineData("serial: 'usb-WD_Elements_25A3_57583A-0:0'", "disk")]
    [InlineData("serial: '/dev/disk/by-id/usb-WD_Elements_25A3_57583A-0:1-part2'", "disk")]
    [InlineData("serial: 'WD_Elements_25A3_57583A-0:0'", "disk")]
    [InlineData("serial: 'usb-WD_Elements_25A3_157583A-0:0'", "")]
    [InlineData("serial: usb-EATON_5E_G1_X-if00-port0", "ups")]
    [InlineData("serial: 'usb-eaton_5e_*'", "ups")]
    [InlineData("serial: g1_x", "ups")]
    [InlineData("product: 'Tastat?r'", "keyboard")]
    [InlineData("product: TASTATÜR", "keyboard")]
    [InlineData("product: '*ments*a?'", "disk")]
    [InlineData("product: '[[:alpha:]]astatür'", "keyboard")]
    [InlineData("serial: '*583*'", "disk")]
    [InlineData("product: '[!a-s]astat[üu]r'", "keyboard")]
    [InlineData("product: '*a*a*a*a*a*a*a*a*a*a*a*a*a*a*a*b'", "")]
    public void In_any_case_and_by_any_name_that_is_shown(string rule, string matched)
    {
        (string Name, Hotplugger.Usb.UsbDevice Device)[] devices =
        [
            ("ups", Make.Device() with { Manufacturer = "EATON", Product = "5E", Serial = "G1 X" }),
            ("disk", Make.Device() with { ListedName = "WD Elements 25A3", Serial = "57583A" }),
            ("keyboard", Make.Device() with { Product = "Tastatür" }),
        ];
        var matcher = new Matcher(Make.Configuration($"a: {{socket: /a, devices: {{{rule}}}}}"), Topology.Empty);

        Assert.Equal(
            matched,
            string.Join(' ', devices.Where(one => matcher.OwnerOf(one.Device).Vms.Count > 0).Select(one => one.Name))
        );
    }
}
