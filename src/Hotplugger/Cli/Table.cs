using System.Text;
using Hotplugger.Config;
using Hotplugger.Control;
using Hotplugger.Pipeline;
using Hotplugger.Usb;
using Hotplugger.Vms;

namespace Hotplugger.Cli;

internal readonly record struct Cell(string Text, Tint Tint = Tint.None)
{
    public static implicit operator Cell(string? text) => new(text ?? "-");

    public static Cell Of(ReportedState state) =>
        new(
            state.Word(),
            state switch
            {
                ReportedState.Attached => Tint.Green,
                ReportedState.Host => Tint.Dim,
                ReportedState.Waiting or ReportedState.Attaching or ReportedState.Detaching => Tint.Yellow,
                _ => Tint.Red,
            }
        );

    public static Cell Of(VmState state) =>
        new(
            state.Word(),
            state switch
            {
                VmState.Running => Tint.Green,
                VmState.Off => Tint.Dim,
                VmState.Unknown => Tint.Yellow,
                _ => Tint.Red,
            }
        );

    public static Cell Of(Level level) =>
        new(
            level.Word(),
            level switch
            {
                Level.Ok => Tint.Green,
                Level.Warning => Tint.Yellow,
                _ => Tint.Red,
            }
        );
}

/// <summary>Aligned columns. The last one is cut to fit a terminal, and a note goes below its row.</summary>
internal sealed class Table(params string[] headings)
{
    private const int Gap = 2;
    private const string NoteIndent = "    ";

    private readonly List<Row> _rows = [new([.. headings.Select(heading => new Cell(heading, Tint.Bold))], Note: null)];

    public void Add(Cell[] cells, string? note = null) =>
        _rows.Add(new Row([.. cells.Select(cell => cell with { Text = PlainText.Of(cell.Text) })], note));

    public void Print(Terminal terminal)
    {
        int[] widths = [.. Enumerable.Range(0, headings.Length - 1).Select(WidthOf)];
        foreach (var (cells, note) in _rows)
        {
            var line = new StringBuilder();
            foreach (var (cell, width) in cells.Zip(widths))
            {
                line.Append(terminal.Paint(cell.Text, cell.Tint)).Append(' ', width - cell.Text.Length);
            }

            var last = cells[^1];
            line.Append(terminal.Paint(terminal.Fit(last.Text, widths.Sum()), last.Tint));
            terminal.Out.WriteLine(line.ToString().TrimEnd());
            if (note is not null)
            {
                terminal.Out.WriteLine(terminal.Wrap(note, NoteIndent, NoteIndent));
            }
        }
    }

    private int WidthOf(int column) => _rows.Max(row => row.Cells[column].Text.Length) + Gap;

    private sealed record Row(Cell[] Cells, string? Note);
}
