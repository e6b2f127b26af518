using System.Text.RegularExpressions;
using Hotplugger.Usb;

namespace Hotplugger.Config;

/// <summary>A device's strings as udev's properties have them.</summary>
internal static partial class UdevSpelling
{
    /// <summary>As in <c>ID_MODEL</c> and <c>ID_VENDOR</c>.</summary>
    public static string Of(string text)
    {
        string joined = string.Join('_', text.Split(' ', StringSplitOptions.RemoveEmptyEntries));
        return string.Concat(joined.Select(c => IsKept(c) ? c : '_'));
    }

    /// <summary><c>ID_SERIAL</c> of the device. A missing name gives way to the id.</summary>
    public static string SerialOf(UsbDevice device)
    {
        string[] id = device.Id.Split(':');
        string vendor = device.Manufacturer == "" ? id[0] : Of(device.Manufacturer);
        string model = device.Product == "" ? id[^1] : Of(device.Product);
        return device.Serial == "" ? $"{vendor}_{model}" : $"{vendor}_{model}_{Of(device.Serial)}";
    }

    /// <summary>The <c>ID_SERIAL</c> in a name from /dev/disk/by-id or /dev/serial/by-id. Null if the text is none.</summary>
    public static string? SerialInLink(string text) =>
        Link().Match(text).Groups["serial"] is { Success: true, Value: var serial } && serial != text ? serial : null;

    [GeneratedRegex(@"^(/dev/\w+/by-id/)?(usb-)?(?<serial>[^_]+_.*?)(-\d+:\d+(-part\d+)?|-if\d+(-port\d+)?)?$")]
    private static partial Regex Link();

    private static bool IsKept(char c) => !char.IsAscii(c) || char.IsAsciiLetterOrDigit(c) || "#+-.:=@_".Contains(c);
}
