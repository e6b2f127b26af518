namespace Hotplugger.Config;

internal static class Spelling
{
    /// <summary>The known word that was probably meant, if there is one.</summary>
    public static string? Closest(string typed, IEnumerable<string> known)
    {
        const int LongestTypo = 40;
        if (typed.Length > LongestTypo)
        {
            return null;
        }

        var near = known.Where(name => Distance(typed, name) <= Math.Min(2, name.Length / 2));
        return near.MinBy(name => Distance(typed, name));
    }

    /// <summary>Whether what was typed is a spelling of this known word.</summary>
    public static bool IsSameWord(string known, string typed) => Canonical(known) == Canonical(typed);

    /// <summary>Tools that speak YAML 1.1 rewrite one spelling of a boolean as another, and people join keys with a plus.</summary>
    private static string Canonical(string word) =>
        word.ToLowerInvariant() switch
        {
            "yes" or "on" => "true",
            "no" or "off" => "false",
            var other => other.Replace('+', '-'),
        };

    /// <summary>How many letters must be added, removed or replaced to turn one word into the other.</summary>
    private static int Distance(string a, string b)
    {
        int[] previous = [.. Enumerable.Range(0, b.Length + 1)];
        foreach (char letter in a)
        {
            int[] row = new int[b.Length + 1];
            row[0] = previous[0] + 1;
            for (int j = 1; j <= b.Length; j++)
            {
                int byReplacing =
                    previous[j - 1] + (char.ToLowerInvariant(letter) == char.ToLowerInvariant(b[j - 1]) ? 0 : 1);
                int byAddingOrRemoving = Math.Min(previous[j], row[j - 1]) + 1;
                row[j] = Math.Min(byReplacing, byAddingOrRemoving);
            }

            previous = row;
        }

        return previous[^1];
    }
}
