namespace Hotplugger.Linux;

/// <summary>Patterns as the shell and udev have them.</summary>
internal static class Wildcards
{
    private const int BackslashIsPlain = 2;
    private const int OfCharacters = 0;

    // Otherwise '?' would stand for one byte, and not for one letter.
    static Wildcards() => Native.setlocale(OfCharacters, "C.UTF-8");

    public static bool Match(string pattern, string text) => Native.fnmatch(pattern, text, BackslashIsPlain) == 0;

    /// <summary>The paths that fit an absolute pattern. A last part with no wildcard need not exist.</summary>
    public static IEnumerable<string> Expand(string pattern)
    {
        if (!pattern.Contains('*') || Path.GetDirectoryName(pattern) is not { } folders)
        {
            return [pattern];
        }

        string name = Path.GetFileName(pattern);
        return Expand(folders).SelectMany(Files.Paths).Where(path => Match(name, Path.GetFileName(path)));
    }
}
