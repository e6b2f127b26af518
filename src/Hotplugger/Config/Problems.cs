using Hotplugger.Usb;

namespace Hotplugger.Config;

/// <summary>A position in the config, counted from 1.</summary>
internal readonly record struct Place(int Line, int Column)
{
    public static Place Start => new(1, 1);

    public static Place Of(string text, int index) =>
        new(text.AsSpan(0, index).Count('\n') + 1, index - text.AsSpan(0, index).LastIndexOf('\n'));
}

/// <param name="Place">Null if it is about the file as a whole.</param>
internal sealed record Problem(Place? Place, string Message)
{
    public string In(string file) =>
        PlainText.Of(Place is { } at ? $"{file}:{at.Line}:{at.Column}: {Message}" : $"{file}: {Message}");
}

/// <summary>Collects everything that is wrong with a file, so that one run shows it all.</summary>
internal sealed class Problems
{
    private const int MaxShown = 100;

    // A node that is used through several aliases is wrong only once.
    private readonly HashSet<Problem> _found = [];
    private readonly HashSet<Problem> _warnings = [];

    public int Count => _found.Count;

    /// <summary>What loads, but most likely does not mean what its writer thinks.</summary>
    public List<Problem> Warnings => Capped(_warnings, "there are more warnings; see to these first");

    public static List<Problem> Capped(IEnumerable<Problem> all, string more)
    {
        List<Problem> shown = [.. all.Take(MaxShown + 1)];
        return shown.Count > MaxShown ? [.. shown[..MaxShown], new Problem(null, more)] : shown;
    }

    public void Warn(Place? place, string message) => _warnings.Add(new Problem(place, message));

    public void Add(Place? place, string message)
    {
        if (_found.Count <= MaxShown)
        {
            _found.Add(new Problem(place, message));
        }
    }

    public List<Problem> InFileOrder() =>
        Capped(
            _found.OrderBy(problem => (problem.Place?.Line, problem.Place?.Column)),
            "there are more problems; fix these first"
        );
}
