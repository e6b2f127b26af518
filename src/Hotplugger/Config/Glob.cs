namespace Hotplugger.Config;

/// <summary>udev's patterns: <c>*</c>, <c>?</c>, <c>[a-z]</c> and <c>[!a-z]</c>.</summary>
internal static class Glob
{
    public static bool IsPattern(string text) => text.AsSpan().ContainsAny("*?[");

    /// <summary>What each text that fits the pattern begins with.</summary>
    public static string StartOf(string pattern) =>
        IsPattern(pattern) ? pattern[..pattern.AsSpan().IndexOfAny("*?[")] : pattern;

    /// <summary>The pattern that matches just this text.</summary>
    public static string Escape(string text) =>
        string.Concat(text.Select(letter => IsPattern($"{letter}") ? $"[{letter}]" : $"{letter}"));

    public static bool Matches(string pattern, string text)
    {
        // Only the last star ever needs to take more, so no pattern can make this explode.
        int at = 0;
        int next = 0;
        int afterStar = -1;
        int takenByStar = 0;
        while (next < text.Length)
        {
            var rest = pattern.AsSpan(at);
            if (rest.StartsWith('*'))
            {
                at++;
                afterStar = at;
                takenByStar = next;
            }
            else if (!rest.IsEmpty && Accepts(rest, text[next], out int length))
            {
                at += length;
                next++;
            }
            else if (afterStar >= 0)
            {
                takenByStar++;
                at = afterStar;
                next = takenByStar;
            }
            else
            {
                return false;
            }
        }

        return !pattern.AsSpan(at).ContainsAnyExcept('*');
    }

    /// <summary>Whether the pattern's first element takes the character.</summary>
    /// <param name="length">Of that element.</param>
    private static bool Accepts(ReadOnlySpan<char> pattern, char c, out int length)
    {
        bool isNegated = pattern is ['[', '!' or '^', ..];
        int firstMember = isNegated ? 2 : 1;

        // A ']' right at the start is a member of the set, and a '[' that nothing closes is itself.
        bool opensSet = pattern[0] == '[' && pattern.Length > firstMember;
        int members = opensSet ? pattern[(firstMember + 1)..].IndexOf(']') + 1 : 0;
        if (members == 0)
        {
            length = 1;
            return pattern[0] == '?' || pattern[0] == c;
        }

        length = firstMember + members + 1;
        return IsInSet(pattern.Slice(firstMember, members), c) != isNegated;
    }

    private static bool IsInSet(ReadOnlySpan<char> set, char c)
    {
        while (!set.IsEmpty)
        {
            bool isRange = set.Length >= 3 && set[1] == '-';
            char highest = isRange ? set[2] : set[0];
            if (c >= set[0] && c <= highest)
            {
                return true;
            }

            set = isRange ? set[3..] : set[1..];
        }

        return false;
    }
}
