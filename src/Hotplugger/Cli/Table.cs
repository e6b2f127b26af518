using System.Text;
using Hotplugger.Usb;

namespace Hotplugger.Cli;

internal readonly record struct Cell(string Text, Tint Tint = Tint.None)
{
    public static implicit operator Cell(string? text) => new(text ?? "-");

    /// <summary>The state of a device or a VM, or the level of a finding.</summary>
    public static Cell OfState(string? word) => new(word ?? "-", word switch
    {
        "attached" or "running" or "ok" => Tint.Green,
        "host" or "off" or null => Tint.Dim,
        "waiting" or "attaching" or "detaching" or "unknown" or "warning" => Tint.Yellow,
        _ => Tint.Red,
    });
}

/// <summary>Aligned columns. The last one is cut to fit a terminal, and a note goes below its row.</summary>
internal sealed class Table(params string[] headings)
{
    private const int Gap = 2;

    private readonly List<(Cell[] Cells, string? Note)> _rows = [([.. headings.Select(heading => new Cell(heading, Tint.Bold))], null)];

    public void Add(params Cell[] cells) => _rows.Add(([.. cells.Select(cell => cell with { Text = PlainText.Of(cell.Text) })], null));

    public void Note(string? note) => _rows[^1] = (_rows[^1].Cells, note);

    public void Print(Terminal terminal)
    {
        int[] widths = [.. Enumerable.Range(0, headings.Length - 1).Select(column => _rows.Max(row => row.Cells[column].Text.Length) + Gap)];
        foreach (var (cells, note) in _rows)
        {
            var line = new StringBuilder();
            foreach (var (cell, width) in cells.Zip(widths)) line.Append(terminal.Paint(cell.Text, cell.Tint)).Append(' ', width - cell.Text.Length);
            terminal.Out.WriteLine(line.Append(terminal.Paint(terminal.Fit(cells[^1].Text, widths.Sum()), cells[^1].Tint)).ToString().TrimEnd());
            if (note is not null) terminal.Out.WriteLine(terminal.Wrap(note, "    ", "    "));
        }
    }
}
