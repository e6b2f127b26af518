namespace Hotplugger.Usb;

/// <summary>
/// Reads a device's raw descriptors. Unlike the interface folders in sysfs, they are there while the
/// device is unconfigured, and do not change when a guest picks another configuration.
/// </summary>
internal static class Descriptors
{
    private const byte Device = 1, Configuration = 2, Interface = 4;
    private const byte HidClass = 3, KeyboardProtocol = 1;

    public static byte[] Classes(byte[] raw) =>
        [.. Field(raw, Device, offset: 4).Concat(Field(raw, Interface, offset: 5)).Where(value => value != 0).Distinct()];

    public static byte[] Configurations(byte[] raw) => [.. Field(raw, Configuration, offset: 5)];

    /// <summary>By its first HID interface only, as many a mouse has a second one for its macro keys.</summary>
    public static bool IsKeyboard(byte[] raw) =>
        Field(raw, Interface, offset: 5).Zip(Field(raw, Interface, offset: 7)).FirstOrDefault(one => one.First == HidClass).Second == KeyboardProtocol;

    private static IEnumerable<byte> Field(byte[] raw, byte type, int offset)
    {
        // Each descriptor starts with its length and type, and the device may lie about both.
        for (int at = 0; at + 2 <= raw.Length && raw[at] >= 2; at += raw[at])
        {
            if (raw[at + 1] == type && offset < raw[at] && at + offset < raw.Length) yield return raw[at + offset];
        }
    }
}
