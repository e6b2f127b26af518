namespace Hotplugger.Config;

/// <summary>udev's patterns: <c>*</c>, <c>?</c>, <c>[a-z]</c> and <c>[!a-z]</c>.</summary>
internal static class Glob
{
    public static bool IsPattern(string text) => text.AsSpan().ContainsAny("*?[");

    public static bool Matches(string pattern, string text)
    {
        // Only the last star ever needs to take more, so no pattern can make this explode.
        int at = 0, star = -1, starText = 0;
        for (int next = 0; next < text.Length;)
        {
            if (at < pattern.Length && pattern[at] == '*') (star, starText) = (++at, next);
            else if (at < pattern.Length && Accepts(pattern.AsSpan(at), text[next]) is > 0 and var length) (at, next) = (at + length, next + 1);
            else if (star >= 0) (at, next) = (star, ++starText);
            else return false;
        }
        return !pattern.AsSpan(at).ContainsAnyExcept('*');
    }

    /// <summary>The length of the pattern's first element if it takes the character, else 0.</summary>
    private static int Accepts(ReadOnlySpan<char> pattern, char c)
    {
        int first = pattern is ['[', '!' or '^', ..] ? 2 : 1;
        // A ']' right at the start is a member of the set, and a '[' that nothing closes is itself.
        int count = pattern[0] == '[' && pattern.Length > first ? pattern[(first + 1)..].IndexOf(']') + 1 : 0;
        if (count == 0) return pattern[0] == '?' || pattern[0] == c ? 1 : 0;

        bool found = false;
        for (var set = pattern.Slice(first, count); !set.IsEmpty; set = set[(set is [_, '-', _, ..] ? 3 : 1)..])
            found |= set is [var low, '-', var high, ..] ? c >= low && c <= high : c == set[0];
        return found == (first == 1) ? first + count + 1 : 0;
    }
}
