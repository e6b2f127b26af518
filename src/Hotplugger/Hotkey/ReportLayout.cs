namespace Hotplugger.Hotkey;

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

    /// <summary>Null for a report that has no keys, such as a mouse's. Of that, only the id is read.</summary>
    public (byte Id, Keys Keys)? Read(ReadOnlySpan<byte> report)
    {
        if (report.IsEmpty)
        {
            return null;
        }

        byte id = HasIds ? report[0] : (byte)0;
        if (!Fields.TryGetValue(id, out var fields))
        {
            return null;
        }

        var body = HasIds ? report[1..] : report;
        Keys keys = default;
        foreach (var field in fields)
        {
            // What is cut off may hold any key.
            keys = keys.With(field.End <= 8 * body.Length ? field.Read(body) : new Keys(0, HasOther: true));
        }

        return (id, keys);
    }
}
