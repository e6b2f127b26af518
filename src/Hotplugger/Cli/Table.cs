using System.Text;
using Hotplugger.Config;
using Hotplugger.Control;
using Hotplugger.Pipeline.Ports;
using Hotplugger.Usb;
using Hotplugger.Vms;

namespace Hotplugger.Cli;

internal readonly record struct Cell(string Text, Tint Tint = Tint.None)
{
    public static Cell Nothing { get; } = new("-");

    public static implicit operator Cell(string? text) => text is null ? Nothing : new(text);

    public static Cell Of(DeviceInfo device) => device.BuiltIn ? $"{device.Name} (built-in)" : device.Name;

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

/// <summary>Aligned columns. Nothing is cut: a last cell that does not fit the terminal goes below its row, as a note does.</summary>
internal sealed class Table(params string[] headings)
{
    private const int Gap = 2;
    private const string NoteIndent = "    ";

    private readonly List<Row> _rows = [];
    private readonly int[] _widths = [.. headings.Select(heading => heading.Length)];

    /// <summary>A column that is left out if the others do not fit without.</summary>
    public string? Optional { get; init; }

    public void Add(Cell[] cells, string? note = null)
    {
        var row = new Row([.. cells.Select(cell => cell with { Text = PlainText.Of(cell.Text) })], note);
        _rows.Add(row);
        for (int column = 0; column < _widths.Length; column++)
        {
            _widths[column] = Math.Max(_widths[column], row.Cells[column].Text.Length);
        }
    }

    public void Print(Terminal terminal)
    {
        List<int> columns = [.. Enumerable.Range(0, headings.Length - 1)];
        if (columns.Sum(WidthOf) - Gap > terminal.Width)
        {
            columns.RemoveAll(column => headings[column] == Optional);
        }

        int room = (terminal.Width ?? int.MaxValue) - columns.Sum(WidthOf);
        Cell[] header = [.. headings.Select(heading => new Cell(heading, Tint.Bold))];
        PrintLine(terminal, header, columns, withLast: header[^1].Text.Length <= room);
        foreach (var (cells, note) in _rows)
        {
            var last = cells[^1];
            bool fits = last.Text.Length <= room;
            PrintLine(terminal, cells, columns, withLast: fits);
            if (!fits && last != Cell.Nothing)
            {
                terminal.Out.WriteLine(terminal.Paint(terminal.Wrap(last.Text, NoteIndent, NoteIndent), Tint.Bold));
            }

            if (note is not null)
            {
                terminal.Out.WriteLine(terminal.Wrap(note, NoteIndent, NoteIndent));
            }
        }
    }

    private void PrintLine(Terminal terminal, Cell[] cells, List<int> columns, bool withLast)
    {
        var line = new StringBuilder();
        foreach (int column in columns)
        {
            var cell = cells[column];
            line.Append(terminal.Paint(cell.Text, cell.Tint)).Append(' ', WidthOf(column) - cell.Text.Length);
        }

        if (withLast)
        {
            line.Append(terminal.Paint(cells[^1].Text, cells[^1].Tint));
        }

        terminal.Out.WriteLine(line.ToString().TrimEnd());
    }

    private int WidthOf(int column) => _widths[column] + Gap;

    private sealed record Row(Cell[] Cells, string? Note);
}
