using System.Text.RegularExpressions;

namespace Hotplugger.Cli.Reporting;

/// <summary>In a config that does not load, a serial can stand anywhere. So there it is told by its looks.</summary>
internal static partial class PossibleSerials
{
    private const int ShortestSerial = 6;

    public static IEnumerable<string> In(string text)
    {
        var words = Word().Matches(text).Select(match => match.Value.TrimEnd(':'));
        return words.Where(LooksLikeOne);
    }

    /// <summary>The problems of a config quote it, and the journal keeps those of earlier ones.</summary>
    public static IEnumerable<string> QuotedIn(string message)
    {
        if (!PlaceInFile().IsMatch(message))
        {
            return [];
        }

        return Quotation().Matches(message).SelectMany(quotation => In(quotation.Value));
    }

    private static bool LooksLikeOne(string word)
    {
        bool isCode = word.Any(char.IsAsciiDigit) || word.All(char.IsAsciiLetterUpper);
        return isCode && word.Length >= ShortestSerial && !PortOrId().IsMatch(word);
    }

    [GeneratedRegex("""[^\s,\[\]{}"'/=]+""")]
    private static partial Regex Word();

    /// <summary>A part of a port's name or path, a PCI address, or a USB id. They may be misspelled, so their start counts.</summary>
    [GeneratedRegex(@"^(pci[-\d]|platform-|usb\d|(0x)?[0-9a-fA-F]{4}:|\d{1,3}-\d{1,3}[.:]|\d{1,3}-\d{1,3}$)")]
    private static partial Regex PortOrId();

    [GeneratedRegex(@":\d+:\d+: ")]
    private static partial Regex PlaceInFile();

    [GeneratedRegex(@"(?<!\w)'.*?'(?!\w)")]
    private static partial Regex Quotation();
}
