namespace Hotplugger.Hotkey;

/// <summary>All that is ever kept of a report.</summary>
/// <param name="Modifiers">As in the boot protocol: Ctrl, Shift, Alt and Meta on the left, then on the right.</param>
internal readonly record struct Keys(byte Modifiers, bool HasOther)
{
    private const int FirstModifier = 0xe0;
    private const int LastModifier = 0xe7;

    public bool AreAllUp => this == default;

    /// <param name="usage">On the keyboard page, where 0 is no key.</param>
    public static Keys Of(int usage) =>
        usage is >= FirstModifier and <= LastModifier
            ? new Keys((byte)(1 << (usage - FirstModifier)), HasOther: false)
            : new Keys(0, HasOther: usage != 0);

    public Keys With(Keys more) => new((byte)(Modifiers | more.Modifiers), HasOther || more.HasOther);
}

internal readonly record struct UsageRange(int Page, int First, int Last)
{
    public const int KeyboardPage = 7;
}

/// <summary>A part of a report that holds keys.</summary>
/// <param name="Start">In bits, after the report's id.</param>
/// <param name="IsArray">Each value names a key that is down. Otherwise each value is one key's state.</param>
/// <param name="LowestValue">In an array, the value that names the first usage.</param>
internal sealed record KeyField(int Start, int Size, int Count, bool IsArray, int LowestValue, UsageRange[] Usages)
{
    /// <summary>Linux, too, takes what a short report lacks for zeros.</summary>
    public Keys Read(ReadOnlySpan<byte> report)
    {
        Keys keys = default;
        for (int index = 0; index < Count && Start + index * Size < 8 * report.Length; index++)
        {
            long value = ValueAt(report, Start + index * Size);
            if (IsArray)
            {
                keys = keys.With(KeyAt(value - LowestValue));
            }
            else if (value != 0)
            {
                keys = keys.With(KeyAt(index));
            }
        }

        return keys;
    }

    private long ValueAt(ReadOnlySpan<byte> report, int firstBit)
    {
        long value = 0;
        for (int bit = 0; bit < Size; bit++)
        {
            int position = firstBit + bit;
            long isSet = position < 8 * report.Length ? (report[position / 8] >> (position % 8)) & 1 : 0;
            value |= isSet << bit;
        }

        return value;
    }

    private Keys KeyAt(long index)
    {
        if (index < 0)
        {
            return default;
        }

        foreach (var range in Usages)
        {
            if (index <= range.Last - range.First)
            {
                return range.Page == UsageRange.KeyboardPage ? Keys.Of(range.First + (int)index) : default;
            }

            index -= range.Last - range.First + 1;
        }

        // Some keyboards send more keys than they declare.
        return new Keys(0, HasOther: true);
    }
}
