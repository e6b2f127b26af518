namespace Hotplugger.Hotkey;

/// <summary>What is down on one HID interface, by its last report of each kind.</summary>
internal sealed class KeyboardInterface(WatchedInterface watched)
{
    private readonly Dictionary<byte, Keys> _down = [];

    // Most boot keyboards send the same in both protocols, so that serves until the descriptor is known.
    private readonly ReportLayout _layout = watched switch
    {
        { ReportDescriptor: { } hex } => ReportDescriptor.Read(Convert.FromHexString(hex)),
        { IsBootKeyboard: true } => ReportLayout.Boot,
        _ => ReportLayout.NoKeys,
    };

    public WatchedInterface Watched => watched;

    public Keys Down => _down.Values.Aggregate(default(Keys), (all, keys) => all.With(keys));

    /// <summary>False for a report that has no keys.</summary>
    public bool Take(ReadOnlySpan<byte> report, bool isInBootProtocol)
    {
        var layout = isInBootProtocol ? BootLayout : _layout;
        if (layout.Read(report) is not var (id, keys))
        {
            return false;
        }

        _down[id] = keys;
        return true;
    }

    public void Forget() => _down.Clear();

    /// <summary>A mouse has a boot protocol too.</summary>
    private ReportLayout BootLayout => watched.IsBootKeyboard ? ReportLayout.Boot : ReportLayout.NoKeys;
}
