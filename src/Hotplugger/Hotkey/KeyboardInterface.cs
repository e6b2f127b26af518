namespace Hotplugger.Hotkey;

/// <summary>What is down on one HID interface, by the last report of each kind from each keyboard behind it.</summary>
internal sealed class KeyboardInterface(WatchedInterface watched)
{
    private readonly Dictionary<(byte Sender, byte Id), Keys> _down = [];

    // Most boot keyboards send the same in both protocols, so that serves until the descriptor is known.
    private readonly ReportLayout _layout = watched switch
    {
        { ReportDescriptor: { } hex } => ReportDescriptor.Read(Convert.FromHexString(hex)),
        { IsBootKeyboard: true } => ReportLayout.Boot,
        _ => ReportLayout.NoKeys,
    };

    public WatchedInterface Watched => watched;

    public bool HasKeys => _layout.Fields.Count > 0 || _layout.IsUnifying;

    public Keys DownOn(byte sender) =>
        _down
            .Where(entry => entry.Key.Sender == sender)
            .Aggregate(default(Keys), (all, entry) => all.With(entry.Value));

    /// <summary>Returns the report's sender, or null if it has no keys.</summary>
    public byte? Take(ReadOnlySpan<byte> report, bool isInBootProtocol)
    {
        var layout = isInBootProtocol ? BootLayout : _layout;
        if (layout.Read(report) is not var (sender, id, keys))
        {
            return null;
        }

        _down[(sender, id)] = keys;
        return sender;
    }

    public void Forget() => _down.Clear();

    /// <summary>A mouse has a boot protocol too.</summary>
    private ReportLayout BootLayout => watched.IsBootKeyboard ? ReportLayout.Boot : ReportLayout.NoKeys;
}
