using System.Text;
using System.Text.Json.Serialization.Metadata;
using Hotplugger.Config;
using Hotplugger.Linux;
using Hotplugger.Pipeline;
using Hotplugger.Usb;

namespace Hotplugger.Cli;

internal static class ExitStatus
{
    public const int Done = 0;
    public const int Failed = 1;
    public const int BadUsage = 2;
    public const int NoDaemon = 3;
}

internal enum Tint
{
    None = 0,
    Bold = 1,
    Dim = 2,
    Red = 31,
    Green = 32,
    Yellow = 33,
}

/// <summary>Where a verb writes: data to stdout, remarks to stderr.</summary>
/// <param name="Width">Null if stdout is no terminal, so that lines stay whole for grep.</param>
internal sealed record Terminal(TextWriter Out, TextWriter Error, int? Width = null, bool HasColour = false)
{
    /// <summary>Null if nobody is there to answer a question.</summary>
    public TextReader? In { get; init; }

    public bool FailsInJson { get; set; }

    public static Terminal OfProcess()
    {
        int? width = Terminals.Width();
        bool wantsColour =
            string.IsNullOrEmpty(Environment.GetEnvironmentVariable("NO_COLOR"))
            && Environment.GetEnvironmentVariable("TERM") != "dumb";
        var input = Terminals.IsInteractive() ? StandardStream.In : null;
        return new(StandardStream.Out, StandardStream.Error, width, width is not null && wantsColour) { In = input };
    }

    /// <summary>Returns the line that was typed. Call it only if there is an <see cref="In"/>.</summary>
    public string Ask(string question)
    {
        Error.Write(Wrap(question, "", "") + ' ');
        return In?.ReadLine()?.Trim() ?? "";
    }

    /// <summary>Call it only if there is an <see cref="In"/>. The end of the input is no.</summary>
    public bool Confirm(string question, bool byDefault)
    {
        Error.Write(Wrap($"{question} {(byDefault ? "[Y/n]" : "[y/N]")}", "", "") + ' ');
        string? answer = In?.ReadLine()?.Trim().ToLowerInvariant();
        return answer is "y" or "yes" || (answer == "" && byDefault);
    }

    public string Paint(string text, Tint tint) =>
        HasColour && tint != Tint.None ? $"\e[{(int)tint}m{text}\e[0m" : text;

    public void Say(string text) => Out.WriteLine(Wrap(text, "", "  "));

    public void Remark(string text) => Error.WriteLine(Wrap(text, "", "  "));

    /// <summary>Says why, and gives the exit status.</summary>
    public int Fail(string message, FailureKind kind = FailureKind.Failed)
    {
        Remark($"hotplugger: {message}");
        if (FailsInJson)
        {
            Print(
                new FailureOutput(new FailureInfo(kind.Word(), message)),
                VerbJson.Default.FailureOutput,
                oneLine: true
            );
        }

        return kind switch
        {
            FailureKind.BadUsage or FailureKind.InvalidPort => ExitStatus.BadUsage,
            FailureKind.NoDaemon => ExitStatus.NoDaemon,
            _ => ExitStatus.Failed,
        };
    }

    public void Print<T>(T value, JsonTypeInfo<T> type, bool oneLine = false) =>
        Out.WriteLine(Json.Format(value, type, indented: !oneLine));

    /// <summary>Breaks text between words to fit the terminal.</summary>
    public string Wrap(string text, string firstIndent, string indent)
    {
        string[] words = PlainText.Of(text).Split(' ');
        var lines = new StringBuilder(firstIndent).Append(words[0]);
        int column = lines.Length;
        foreach (string word in words.Skip(1))
        {
            if (column + 1 + word.Length > Width)
            {
                lines.Append('\n').Append(indent).Append(word);
                column = indent.Length + word.Length;
            }
            else
            {
                lines.Append(' ').Append(word);
                column += 1 + word.Length;
            }
        }

        return lines.ToString();
    }
}
