using Hotplugger.Usb;

namespace Hotplugger.Hotkey;

/// <summary>Reads a HID report descriptor. A device writes it, so one that passes any limit here is taken to have no keys.</summary>
internal sealed class ReportDescriptor
{
    private const int MaxReportBits = 8 * 1024;
    private const int MaxValueBits = 32;
    private const int MaxKeyFields = 64;
    private const int MaxUsageRanges = 512;
    private const int MaxDepth = 8;
    private const int LongItem = 0xfe;

    private readonly Dictionary<byte, List<KeyField>> _fields = [];
    private readonly long[] _bitsSoFar = new long[256];
    private readonly Stack<Globals> _pushed = [];
    private readonly List<UsageRange> _usages = [];
    private Globals _globals;
    private uint _firstUsage;
    private bool _hasIds;
    private bool _isUnifying;
    private bool _isPageAfterUsages;

    /// <summary>An item's first byte, without the two bits for its size.</summary>
    private enum Tag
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

    public static ReportLayout Read(ReadOnlySpan<byte> bytes)
    {
        var reader = new ReportDescriptor();
        bool isValid = bytes.Length <= ReportDescriptors.MaxLength && reader.ReadItems(bytes);
        return isValid
            ? new ReportLayout(reader._hasIds, reader._fields) { IsUnifying = reader._isUnifying }
            : ReportLayout.NoKeys;
    }

    private bool ReadItems(ReadOnlySpan<byte> rest)
    {
        while (!rest.IsEmpty)
        {
            int size = (rest[0] & 3) == 3 ? 4 : rest[0] & 3;
            if (rest[0] == LongItem || size >= rest.Length)
            {
                return false;
            }

            uint value = 0;
            for (int index = 0; index < size; index++)
            {
                value |= (uint)rest[1 + index] << (8 * index);
            }

            if (!Take((Tag)(rest[0] & ~3), value))
            {
                return false;
            }

            rest = rest[(1 + size)..];
        }

        return true;
    }

    /// <summary>False if the item passes a limit.</summary>
    private bool Take(Tag tag, uint value)
    {
        switch (tag)
        {
            case Tag.UsagePage:
                _globals.Page = (ushort)value;
                _isPageAfterUsages = _usages.Count > 0;
                return true;
            case Tag.LogicalMinimum:
                _globals.LowestValue = (int)value;
                return true;
            case Tag.ReportSize:
                _globals.Size = value;
                return value <= ushort.MaxValue;
            case Tag.ReportCount:
                _globals.Count = value;
                return value <= ushort.MaxValue;
            case Tag.ReportId:
                _globals.Id = (byte)value;
                _hasIds = true;
                return value is > 0 and <= byte.MaxValue;
            case Tag.Push:
                _pushed.Push(_globals);
                return _pushed.Count <= MaxDepth;
            case Tag.Pop:
                return _pushed.TryPop(out _globals);
            case Tag.Usage:
                return AddUsages(value, value);
            case Tag.UsageMinimum:
                _firstUsage = value;
                return true;
            case Tag.UsageMaximum:
                return AddUsages(_firstUsage, value);
            case Tag.Input:
                bool fits = AddInput(flags: value);
                ForgetUsages();
                return fits;
            case Tag.Output or Tag.Feature or Tag.Collection or Tag.EndCollection:
                ForgetUsages();
                return true;
            default:
                return true;
        }
    }

    private bool AddUsages(uint first, uint last)
    {
        // A usage of four bytes brings its own page.
        int page = last > ushort.MaxValue ? (int)(last >> 16) : _globals.Page;
        if ((ushort)first <= (ushort)last)
        {
            _usages.Add(new UsageRange(page, (ushort)first, (ushort)last));
        }

        _isPageAfterUsages = false;
        return _usages.Count <= MaxUsageRanges;
    }

    private bool AddInput(uint flags)
    {
        const uint Constant = 1;
        const uint Variable = 2;
        long start = _bitsSoFar[_globals.Id];
        long end = start + (long)_globals.Size * _globals.Count;
        _bitsSoFar[_globals.Id] = end;
        _isUnifying |= UnifyingReport.IsDeclaredBy(_globals.Id, _globals.Page, end);

        // Some keyboards name the page after the usages, which the standard allows.
        UsageRange[] usages =
        [
            .. _usages.Select(range => _isPageAfterUsages ? range with { Page = _globals.Page } : range),
        ];
        bool hasKeys = Array.Exists(usages, range => range.Page == UsageRange.KeyboardPage);
        if (!hasKeys || (flags & Constant) != 0 || end == start)
        {
            return true;
        }

        if (end > MaxReportBits || _globals.Size > MaxValueBits)
        {
            return false;
        }

        // One bit cannot name a key, so such an array is a bitmap, whatever its maker calls it.
        bool isArray = (flags & Variable) == 0 && _globals.Size > 1;
        _fields.TryAdd(_globals.Id, []);
        _fields[_globals.Id]
            .Add(new((int)start, (int)_globals.Size, (int)_globals.Count, isArray, _globals.LowestValue, usages));
        return _fields.Values.Sum(fields => fields.Count) <= MaxKeyFields;
    }

    private void ForgetUsages()
    {
        _usages.Clear();
        _firstUsage = 0;
        _isPageAfterUsages = false;
    }

    /// <summary>What holds from one main item to the next.</summary>
    private record struct Globals(ushort Page, int LowestValue, uint Size, uint Count, byte Id);
}
