namespace Hotplugger.Hotkey;

/// <summary>
/// Linux, on the host or in a guest, puts Logitech's Unifying receivers into a mode of their own. All that is paired
/// then sends through one report that the descriptor says nothing about: its id, the sender's number, a kind and data.
/// </summary>
internal static class UnifyingReport
{
    private const byte Id = 0x20;
    private const int Length = 15;
    private const int MakersPage = 0xff00;
    private const byte KeyboardKind = 1;

    private static readonly KeyField[] Fields =
    [
        new(Start: 0, Size: 1, Count: 8, IsArray: false, 0, [new(UsageRange.KeyboardPage, 0xe0, 0xe7)]),
        new(Start: 8, Size: 8, Count: 6, IsArray: true, 0, [new(UsageRange.KeyboardPage, 0, 0xff)]),
    ];

    public static bool IsDeclaredBy(byte id, int page, long bits) =>
        id == Id && page == MakersPage && bits == 8 * (Length - 1);

    /// <summary>Null for anything but a keyboard's keys.</summary>
    public static KeyReport? Read(ReadOnlySpan<byte> report)
    {
        if (report is not [Id, var sender, KeyboardKind, .. var data])
        {
            return null;
        }

        return new KeyReport(sender, Id, Fields[0].Read(data).With(Fields[1].Read(data)));
    }
}
