namespace Hotplugger.Usb;

/// <summary>An item's first byte, without the two bits for its size.</summary>
internal enum HidTag
{
    UsagePage = 0x04,
    Usage = 0x08,
    LogicalMinimum = 0x14,
    UsageMinimum = 0x18,
    UsageMaximum = 0x28,
    ReportSize = 0x74,
    Input = 0x80,
    ReportId = 0x84,
    Output = 0x90,
    ReportCount = 0x94,
    Collection = 0xa0,
    Push = 0xa4,
    Feature = 0xb0,
    Pop = 0xb4,
    EndCollection = 0xc0,
}

internal readonly record struct HidItem(HidTag Tag, uint Value);

internal static class HidItems
{
    private const int LongItem = 0xfe;

    /// <summary>The items of a report descriptor. Null if it is too long or malformed.</summary>
    public static List<HidItem>? Split(ReadOnlySpan<byte> rest)
    {
        if (rest.Length > HidRequests.MaxLength)
        {
            return null;
        }

        var items = new List<HidItem>();
        while (!rest.IsEmpty)
        {
            int size = (rest[0] & 3) == 3 ? 4 : rest[0] & 3;
            if (rest[0] == LongItem || size >= rest.Length)
            {
                return null;
            }

            uint value = 0;
            for (int index = 0; index < size; index++)
            {
                value |= (uint)rest[1 + index] << (8 * index);
            }

            items.Add(new HidItem((HidTag)(rest[0] & ~3), value));
            rest = rest[(1 + size)..];
        }

        return items;
    }
}
