namespace Hotplugger.Hotkey;

/// <param name="Sender">Which of a receiver's keyboards it is from, or 0.</param>
/// <param name="Id">A keyboard can spread its keys over several kinds of report.</param>
internal readonly record struct KeyReport(byte Sender, byte Id, Keys Keys);

/// <summary>Where one interface's reports have their keys.</summary>
/// <param name="HasIds">Each report starts with a byte that says which it is.</param>
/// <param name="Fields">By that id, or under 0.</param>
internal sealed record ReportLayout(bool HasIds, IReadOnlyDictionary<byte, List<KeyField>> Fields)
{
    public static ReportLayout NoKeys { get; } = new(HasIds: false, new Dictionary<byte, List<KeyField>>());

    /// <summary>What firmware asks for: the modifiers, a spare byte and six keys.</summary>
    public static ReportLayout Boot { get; } =
        new(
            HasIds: false,
            new Dictionary<byte, List<KeyField>>
            {
                [0] =
                [
                    new(Start: 0, Size: 1, Count: 8, IsArray: false, 0, [new(UsageRange.KeyboardPage, 0xe0, 0xe7)]),
                    new(Start: 16, Size: 8, Count: 6, IsArray: true, 0, [new(UsageRange.KeyboardPage, 0, 0xff)]),
                ],
            }
        );

    /// <summary>See <see cref="UnifyingReport"/>.</summary>
    public bool IsUnifying { get; init; }

    /// <summary>Null for a report that has no keys, such as a mouse's. Of that, only the id is read.</summary>
    public KeyReport? Read(ReadOnlySpan<byte> report)
    {
        if (report.IsEmpty)
        {
            return null;
        }

        byte id = HasIds ? report[0] : (byte)0;
        if (!Fields.TryGetValue(id, out var fields))
        {
            return IsUnifying ? UnifyingReport.Read(report) : null;
        }

        var body = HasIds ? report[1..] : report;
        Keys keys = default;
        foreach (var field in fields)
        {
            keys = keys.With(field.Read(body));
        }

        return new KeyReport(Sender: 0, id, keys);
    }
}
