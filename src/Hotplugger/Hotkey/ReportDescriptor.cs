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

    private readonly Dictionary<byte, List<KeyField>> _fields = [];
    private readonly long[] _bitsSoFar = new long[256];
    private readonly Stack<Globals> _pushed = [];
    private readonly List<UsageRange> _usages = [];
    private Globals _globals;
    private uint _firstUsage;
    private bool _hasIds;
    private bool _isUnifying;
    private bool _isPageAfterUsages;

    public static ReportLayout Read(ReadOnlySpan<byte> bytes)
    {
        var reader = new ReportDescriptor();
        bool isValid = HidItems.Split(bytes)?.TrueForAll(item => reader.Take(item.Tag, item.Value)) == true;
        return isValid
            ? new ReportLayout(reader._hasIds, reader._fields) { IsUnifying = reader._isUnifying }
            : ReportLayout.NoKeys;
    }

    /// <summary>False if the item passes a limit.</summary>
    private bool Take(HidTag tag, uint value)
    {
        switch (tag)
        {
            case HidTag.UsagePage:
                _globals.Page = (ushort)value;
                _isPageAfterUsages = _usages.Count > 0;
                return true;
            case HidTag.LogicalMinimum:
                _globals.LowestValue = (int)value;
                return true;
            case HidTag.ReportSize:
                _globals.Size = value;
                return value <= ushort.MaxValue;
            case HidTag.ReportCount:
                _globals.Count = value;
                return value <= ushort.MaxValue;
            case HidTag.ReportId:
                _globals.Id = (byte)value;
                _hasIds = true;
                return value is > 0 and <= byte.MaxValue;
            case HidTag.Push:
                _pushed.Push(_globals);
                return _pushed.Count <= MaxDepth;
            case HidTag.Pop:
                return _pushed.TryPop(out _globals);
            case HidTag.Usage:
                return AddUsages(value, value);
            case HidTag.UsageMinimum:
                _firstUsage = value;
                return true;
            case HidTag.UsageMaximum:
                return AddUsages(_firstUsage, value);
            case HidTag.Input:
                bool fits = AddInput(flags: value);
                ForgetUsages();
                return fits;
            case HidTag.Output or HidTag.Feature or HidTag.Collection or HidTag.EndCollection:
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
