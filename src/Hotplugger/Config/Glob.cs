using Hotplugger.Linux;

namespace Hotplugger.Config;

/// <summary>udev's patterns: <c>*</c>, <c>?</c>, <c>[a-z]</c> and <c>[!a-z]</c>.</summary>
internal static class Glob
{
    private const string Signs = "*?[";

    public static bool IsPattern(string text) => text.AsSpan().ContainsAny(Signs);

    /// <summary>What each text that fits the pattern begins with.</summary>
    public static string StartOf(string pattern) =>
        IsPattern(pattern) ? pattern[..pattern.AsSpan().IndexOfAny(Signs)] : pattern;

    /// <summary>The pattern that matches just this text.</summary>
    public static string Escape(string text) =>
        string.Concat(text.Select(letter => Signs.Contains(letter) ? $"[{letter}]" : $"{letter}"));

    public static bool Matches(string pattern, string text) =>
        IsPattern(pattern) ? Wildcards.Match(pattern, text) : pattern == text;
}
