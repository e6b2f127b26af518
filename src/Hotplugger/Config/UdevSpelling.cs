using Hotplugger.Usb;

namespace Hotplugger.Config;

/// <summary>A device's strings as udev's properties have them.</summary>
internal static class UdevSpelling
{
    /// <summary>As in <c>ID_MODEL</c> and <c>ID_VENDOR</c>.</summary>
    public static string Of(string text)
    {
        string joined = string.Join('_', text.Split(' ', StringSplitOptions.RemoveEmptyEntries));
        return string.Concat(joined.Select(c => IsKept(c) ? c : '_'));
    }

    /// <summary><c>ID_SERIAL</c> of the device, and of its first disk. A missing name gives way to the id.</summary>
    public static string[] Serials(UsbDevice device)
    {
        string[] id = device.Id.Split(':');
        string vendor = device.Manufacturer == "" ? id[0] : Of(device.Manufacturer);
        string model = device.Product == "" ? id[^1] : Of(device.Product);
        string serial = device.Serial == "" ? $"{vendor}_{model}" : $"{vendor}_{model}_{Of(device.Serial)}";
        return [serial, $"{serial}-0:0"];
    }

    private static bool IsKept(char c) => !char.IsAscii(c) || char.IsAsciiLetterOrDigit(c) || "#+-.:=@_".Contains(c);
}
