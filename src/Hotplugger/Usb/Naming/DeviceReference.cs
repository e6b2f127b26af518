using System.Text.RegularExpressions;

namespace Hotplugger.Usb.Naming;

/// <summary>Text that means a device, as opposed to a port. At least one of the three is set.</summary>
/// <param name="Id">Vendor and product, as <c>046d:c52b</c>.</param>
/// <param name="Number">Its bus and its device number.</param>
/// <param name="Node">A path in /dev.</param>
internal sealed partial record DeviceReference(
    string? Id = null,
    (int Bus, int Device)? Number = null,
    string? Node = null
)
{
    public static DeviceReference? Parse(string text)
    {
        if (NumberOf(text) is { } number)
        {
            return new DeviceReference(IdOf(IdInLsusb().Match(text)), number);
        }

        if (text.StartsWith("/dev/", StringComparison.Ordinal))
        {
            return new DeviceReference(Node: text);
        }

        string? id = IdOf(PlainId().Match(text)) ?? IdOf(VendorOption().Match(text), ProductOption().Match(text));
        return id is null ? null : new DeviceReference(id);
    }

    private static (int Bus, int Device)? NumberOf(string text)
    {
        var match = BusAndDevice().Match(text);
        return match.Success ? (int.Parse(match.Groups["bus"].Value), int.Parse(match.Groups["device"].Value)) : null;
    }

    private static string? IdOf(Match both) => IdOf(both, both);

    private static string? IdOf(Match vendor, Match product) =>
        vendor.Success && product.Success
            ? $"{Padded(vendor.Groups["vendor"])}:{Padded(product.Groups["product"])}"
            : null;

    private static string Padded(Group hex) => hex.Value.ToLowerInvariant().PadLeft(4, '0');

    // A line of lsusb, a node, QEMU's options and libvirt's source address.
    [GeneratedRegex(
        """
            ^bus\s+(?<bus>[0-9]{1,5})\W+device\s+(?<device>[0-9]{1,3})\b
            | ^/dev/bus/usb/(?<bus>[0-9]{1,5})/(?<device>[0-9]{1,3})$
            | ^(?=.*\bhostbus=(?<bus>[0-9]{1,5})\b).*\bhostaddr=(?<device>[0-9]{1,3})\b
            | ^<address\s(?=.*\bbus=.(?<bus>[0-9]{1,5})\b).*\bdevice=.(?<device>[0-9]{1,3})\b
            """,
        RegexOptions.IgnoreCase | RegexOptions.IgnorePatternWhitespace
    )]
    private static partial Regex BusAndDevice();

    [GeneratedRegex(@"\bID (?<vendor>[0-9a-f]{4}):(?<product>[0-9a-f]{4})\b", RegexOptions.IgnoreCase)]
    private static partial Regex IdInLsusb();

    [GeneratedRegex(
        @"^(usb[0-9]+:\s*)?(host=|ID )?(0x)?(?<vendor>[0-9a-f]{4}):(0x)?(?<product>[0-9a-f]{4})([, ].*)?$",
        RegexOptions.IgnoreCase
    )]
    private static partial Regex PlainId();

    [GeneratedRegex(@"\bvendorid=0x(?<vendor>[0-9a-f]{1,4})\b", RegexOptions.IgnoreCase)]
    private static partial Regex VendorOption();

    [GeneratedRegex(@"\bproductid=0x(?<product>[0-9a-f]{1,4})\b", RegexOptions.IgnoreCase)]
    private static partial Regex ProductOption();
}
