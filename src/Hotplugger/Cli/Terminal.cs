using System.Text;
using System.Text.Json;
using System.Text.Json.Nodes;
using Hotplugger.Config;
using Hotplugger.Linux;
using Hotplugger.Usb;

namespace Hotplugger.Cli;

internal static class ExitStatus
{
    public const int Done = 0, Failed = 1, BadUsage = 2, NoDaemon = 3;
}

internal enum Tint { None = 0, Bold = 1, Dim = 2, Red = 31, Green = 32, Yellow = 33 }

/// <summary>Where a verb writes: data to stdout, remarks to stderr.</summary>
/// <param name="Width">Null if stdout is no terminal, so that lines stay whole for grep.</param>
internal sealed record Terminal(TextWriter Out, TextWriter Error, int? Width = null, bool HasColour = false)
{
    public static Terminal OfProcess()
    {
        int? width = Terminals.Width();
        return new(
            new StreamWriter(Console.OpenStandardOutput()) { AutoFlush = true },
            new StreamWriter(Console.OpenStandardError()) { AutoFlush = true },
            width,
            width is not null && string.IsNullOrEmpty(Environment.GetEnvironmentVariable("NO_COLOR")) && Environment.GetEnvironmentVariable("TERM") != "dumb");
    }

    public string Paint(string text, Tint tint) => HasColour && tint != Tint.None ? $"\e[{(int)tint}m{text}\e[0m" : text;

    public void Say(string text) => Out.WriteLine(Wrap(text, "", "  "));

    public void Remark(string text) => Error.WriteLine(Wrap(text, "", "  "));

    /// <summary>Says why, and gives the status for a failure.</summary>
    public int Fail(string reason, int status = ExitStatus.Failed)
    {
        Remark($"hotplugger: {reason}");
        return status;
    }

    public void Print(JsonNode? value, bool oneLine = false) => Out.WriteLine(Json.Format(value, indented: !oneLine));

    public void Print(JsonElement value, bool oneLine = false) => Print(JsonNode.Parse(value.GetRawText()), oneLine);

    /// <summary>Breaks text between words to fit the terminal.</summary>
    public string Wrap(string text, string firstIndent, string indent)
    {
        var lines = new StringBuilder(firstIndent);
        int column = firstIndent.Length;
        bool first = true;
        foreach (string word in PlainText.Of(text).Split(' '))
        {
            string gap = first ? "" : column + 1 + word.Length > Width ? '\n' + indent : " ";
            column = (gap.StartsWith('\n') ? indent.Length : column + gap.Length) + word.Length;
            lines.Append(gap).Append(word);
            first = false;
        }
        return lines.ToString();
    }

    /// <summary>Shortens the last column of a row to what is left of the line.</summary>
    public string Fit(string text, int used) => Width - used is > 8 and var room && text.Length > room ? text[..(room - 3)] + "..." : text;
}
