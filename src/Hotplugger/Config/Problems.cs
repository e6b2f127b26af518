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

    public int Count => _found.Count;

    /// <summary>What loads, but most likely does not mean what its writer thinks.</summary>
    public HashSet<Problem> Warnings { get; } = [];

    public void Add(Place? place, string message)
    {
        if (_found.Count <= MaxShown)
        {
            _found.Add(new Problem(place, message));
        }
    }

    public List<Problem> InFileOrder()
    {
        List<Problem> shown =
        [
            .. _found.OrderBy(problem => (problem.Place?.Line, problem.Place?.Column)).Take(MaxShown),
        ];
        if (_found.Count > MaxShown)
        {
            shown.Add(new Problem(null, "there are more problems; fix these first"));
        }

        return shown;
    }
}
