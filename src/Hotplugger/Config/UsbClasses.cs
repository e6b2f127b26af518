namespace Hotplugger.Config;

/// <summary>The names that rules can use for the USB-IF's class codes.</summary>
internal static class UsbClasses
{
    public static IReadOnlyDictionary<byte, string> Names { get; } =
        new Dictionary<byte, string>
        {
            [0x01] = "audio",
            [0x02] = "communications",
            [0x03] = "hid",
            [0x05] = "physical",
            [0x06] = "image",
            [0x07] = "printer",
            [0x08] = "mass-storage",
            [0x09] = "hub",
            [0x0a] = "cdc-data",
            [0x0b] = "smart-card",
            [0x0d] = "content-security",
            [0x0e] = "video",
            [0x0f] = "healthcare",
            [0x10] = "audio-video",
            [0x11] = "billboard",
            [0xdc] = "diagnostic",
            [0xe0] = "wireless",
            [0xef] = "miscellaneous",
            [0xfe] = "application-specific",
            [0xff] = "vendor-specific",
        };

    public static bool Matches(string pattern, byte code) =>
        Glob.Matches(pattern, $"{code:x2}")
        || (Names.TryGetValue(code, out string? name) && Glob.Matches(pattern, name));
}
