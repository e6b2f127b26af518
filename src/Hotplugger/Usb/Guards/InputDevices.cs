namespace Hotplugger.Usb.Guards;

/// <summary>Tells keyboards, mice, pads and tablets from other HID devices, by their report descriptors.</summary>
internal static class InputDevices
{
    private const uint DesktopPage = 0x01;
    private const uint DigitizerPage = 0x0d;
    private const uint PowerPage = 0x84;
    private const uint BatteryPage = 0x85;
    private const uint SecurityKeyPage = 0xf1d0;

    /// <summary>Pointer, mouse, joystick, pad, keyboard, keypad and multi-axis controller.</summary>
    private static readonly uint[] DesktopInputs = [0x01, 0x02, 0x04, 0x05, 0x06, 0x07, 0x08];

    /// <summary>
    /// One such interface is enough, as a keyboard's lights have an interface of their own. But a security key
    /// that can type its codes is still a security key.
    /// </summary>
    /// <param name="descriptors">Those of all of one device's interfaces.</param>
    public static bool IsOne(IEnumerable<byte[]> descriptors)
    {
        List<Purpose> purposes = [.. descriptors.SelectMany(PurposesOf)];
        bool isMore = purposes.Exists(purpose => purpose.Page is SecurityKeyPage or PowerPage or BatteryPage);
        return !isMore && purposes.Exists(IsInput);
    }

    private static bool IsInput(Purpose purpose) =>
        purpose.Page == DigitizerPage || (purpose.Page == DesktopPage && DesktopInputs.Contains(purpose.Usage));

    /// <summary>The usage of each outermost collection.</summary>
    private static IEnumerable<Purpose> PurposesOf(byte[] descriptor)
    {
        uint page = 0;
        uint usage = 0;
        int depth = 0;
        foreach (var (tag, value) in HidItems.Split(descriptor) ?? [])
        {
            switch (tag)
            {
                case HidTag.UsagePage:
                    page = value;
                    break;
                case HidTag.Usage:
                    usage = value;
                    break;
                case HidTag.Collection:
                    if (depth == 0)
                    {
                        // A usage of four bytes brings its own page.
                        yield return usage > ushort.MaxValue ? new(usage >> 16, (ushort)usage) : new(page, usage);
                    }

                    depth++;
                    break;
                case HidTag.EndCollection:
                    depth--;
                    break;
            }
        }
    }

    private readonly record struct Purpose(uint Page, uint Usage);
}
