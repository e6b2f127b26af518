using System.Globalization;
using System.Text;

namespace Hotplugger.Usb;

/// <summary>Keeps text from a device, a peer or a file from acting on a terminal or a log.</summary>
internal static class PlainText
{
    /// <summary>Spells out control characters, line breaks and direction marks as <c>\x1b</c> or <c>\u202e</c>.</summary>
    public static string Of(string text)
    {
        if (!text.Any(IsActive))
        {
            return text;
        }

        var plain = new StringBuilder();
        foreach (char c in text)
        {
            plain.Append(IsActive(c) ? SpellOut(c) : c.ToString());
        }

        return plain.ToString();
    }

    /// <summary>Short enough to quote in a message.</summary>
    public static string Excerpt(string text, int length = 100) =>
        Of(text.Length <= length ? text : text[..length] + "...");

    /// <summary>What another program has said, short enough for a status.</summary>
    public static string OfError(string text) => Excerpt(text, 1000);

    private static string SpellOut(char c) => c <= 0xff ? $"\\x{(int)c:x2}" : $"\\u{(int)c:x4}";

    private static bool IsActive(char c) =>
        char.GetUnicodeCategory(c)
            is UnicodeCategory.Control
                or UnicodeCategory.Format
                or UnicodeCategory.LineSeparator
                or UnicodeCategory.ParagraphSeparator;
}
