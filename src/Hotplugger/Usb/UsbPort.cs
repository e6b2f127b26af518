using System.Globalization;

namespace Hotplugger.Usb;

/// <summary>
/// A port as the kernel numbers it now, such as <c>3-1.4</c>. With no hops it is the root hub, <c>usb3</c>.
/// </summary>
/// <param name="Route">One byte per hop, the first in the highest, so that ports sort as a tree.</param>
internal readonly record struct UsbPort(int Bus, ulong Route = 0)
{
    /// <summary>USB allows five hubs between the root and a device.</summary>
    public const int MaxDepth = 6;

    public static IComparer<UsbPort> TreeOrder { get; } =
        Comparer<UsbPort>.Create((a, b) => (a.Bus, a.Route).CompareTo((b.Bus, b.Route)));

    public int Depth => 8 - (int)(ulong.TrailingZeroCount(Route) / 8);

    public bool IsRoot => Route == 0;

    /// <summary>The port's number on its hub.</summary>
    public int Number => Hop(Depth);

    public UsbPort Parent => Ancestor(Depth - 1);

    public string Chain => string.Join('.', Enumerable.Range(1, Depth).Select(Hop));

    public int Hop(int depth) => (byte)(Route >> (64 - 8 * depth));

    public UsbPort Ancestor(int depth) => new(Bus, depth <= 0 ? 0 : Route & (ulong.MaxValue << (64 - 8 * depth)));

    public UsbPort Child(int number) => new(Bus, Route | ((ulong)(byte)number << (56 - 8 * Depth)));

    /// <summary>This port, then each above it up to the root hub.</summary>
    public IEnumerable<UsbPort> Lineage() => Enumerable.Range(0, Depth + 1).Reverse().Select(Ancestor);

    public bool Contains(UsbPort other) => other.Ancestor(Depth) == this;

    /// <summary>Reads the name of a device (<c>3-1.4</c>, <c>usb3</c>) or of a hub's port (<c>3-1-port4</c>).</summary>
    public static UsbPort? Parse(string name)
    {
        if (name.Split("-port") is [var hubName, var number])
        {
            if (Parse(hubName) is not { Depth: < MaxDepth } hub)
            {
                return null;
            }

            return Positive(number, byte.MaxValue) is { } hop ? hub.Child(hop) : null;
        }

        if (name.StartsWith("usb", StringComparison.Ordinal))
        {
            return Positive(name[3..], short.MaxValue) is { } root ? new UsbPort(root) : null;
        }

        if (name.Split('-') is not [var busText, var chain])
        {
            return null;
        }

        return Positive(busText, short.MaxValue) is { } bus ? Parse(bus, chain) : null;
    }

    public static UsbPort? Parse(int bus, string chain)
    {
        var port = new UsbPort(bus);
        foreach (string text in chain.Split('.'))
        {
            if (port.Depth == MaxDepth || Positive(text, byte.MaxValue) is not { } hop)
            {
                return null;
            }

            port = port.Child(hop);
        }
        return port;
    }

    public override string ToString() => IsRoot ? $"usb{Bus}" : $"{Bus}-{Chain}";

    private static int? Positive(string text, int max) =>
        int.TryParse(text, NumberStyles.None, null, out int value) && value > 0 && value <= max ? value : null;
}
