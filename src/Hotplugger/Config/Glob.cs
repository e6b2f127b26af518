using Hotplugger.Linux;

namespace Hotplugger.Config;

/// <summary>udev's patterns: <c>*</c>, <c>?</c>, <c>[a-z]</c> and <c>[!a-z]</c>.</summary>
internal static class Glob
{
    private const string Signs = "*?[";

    public static bool IsPattern(string text) => text.AsSpan().ContainsAny(Signs);

    /// <summary>A part that each text has which fits the pattern.</summary>
    public static string PlainPartOf(string pattern) =>
        pattern.Split('[')[0].Split('*', '?').MaxBy(part => part.Length) ?? "";

    /// <summary>The pattern that matches just this text.</summary>
    public static string Escape(string text) =>
        string.Concat(text.Select(letter => Signs.Contains(letter) ? $"[{letter}]" : $"{letter}"));

    public static bool Matches(string pattern, string text) =>
        IsPattern(pattern) ? Wildcards.Match(pattern, text) : pattern == text;
}
