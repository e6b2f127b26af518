namespace Hotplugger.LabHarness;

/// <summary>Times in milliseconds.</summary>
internal sealed class Samples
{
    private readonly List<double> _times = [];

    public double Median
    {
        get
        {
            List<double> sorted = [.. _times.Order()];
            return (sorted[(sorted.Count - 1) / 2] + sorted[sorted.Count / 2]) / 2;
        }
    }

    public int Count => _times.Count;

    public double Worst => _times.Max();

    public void Add(double milliseconds) => _times.Add(milliseconds);
}
