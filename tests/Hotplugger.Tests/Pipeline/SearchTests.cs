using System.Collections.Concurrent;
using Hotplugger.Tests.Pipeline.Exhaustive;
using Xunit.Abstractions;
using static Hotplugger.Tests.Pipeline.Exhaustive.Events;

namespace Hotplugger.Tests.Pipeline;

public sealed class SearchTests(ITestOutputHelper output)
{
    /// <summary>Kinds of events that bear on each other. Each such set can be searched deeper than all kinds together.</summary>
    private static readonly Dictionary<string, Kind[]> Themes = new()
    {
        ["the keyboard"] = [PlugKeyboard, Power("a"), Hang("a")],
        ["the disk"] = [PlugDisk, Mount, Reload(1), Restart],
        ["the switch"] = [Switch, Pause("a"), Power("b"), Spoil("b", Flaw.Full)],
        ["verbs"] = [AttachBoth, Reset, Switch],
        ["sleep"] = [Sleep, Restart, PlugKeyboard],
        ["a move in a sleep"] = [AttachBoth, Sleep, Hang("b")],
        ["mishaps"] = [Fail, Late, Switch, Spoil("b", Flaw.HangsUp)],
    };

    private static readonly Kind[] Others =
    [
        DetachVm,
        Spoil("a", Flaw.HangsUp),
        Chord,
        SwitchHome,
        DetachKeyboard,
        Replug,
        Reload(2),
        Hang("b"),
        Pause("b"),
        Spoil("a", Flaw.Full),
    ];

    [Fact]
    public void No_order_of_a_few_events_breaks_a_promise() => Search(ofAllKinds: 2, ofOneTheme: 3);

    [Fact]
    [Trait("Length", "long")]
    public void No_order_of_many_events_breaks_a_promise() => Search(ofAllKinds: 3, ofOneTheme: 5);

    private void Search(int ofAllKinds, int ofOneTheme)
    {
        Kind[] all = [.. Themes.Values.SelectMany(kinds => kinds), .. Others];
        var searches = Themes
            .Select(theme => (Name: theme.Key, Explorer: new Explorer(theme.Value), Depth: ofOneTheme))
            .ToList();
        searches.Insert(0, ("all kinds", new Explorer(all), ofAllKinds));

        var queue = Partitioner.Create(searches, EnumerablePartitionerOptions.NoBuffering).AsParallel();
        List<string> failures = [.. queue.Select(search => search.Explorer.Run(search.Depth)).OfType<string>()];

        searches.ForEach(search =>
            output.WriteLine($"{search.Name}: {search.Depth} outside events, {search.Explorer.Seen.Count} states")
        );
        int states = searches.SelectMany(search => search.Explorer.Seen).Distinct().Count();
        output.WriteLine($"In all: up to {ofOneTheme} outside events, {states} distinct states");
        Assert.True(failures.Count == 0, failures.MinBy(failure => (failure.Split(',')[0], failure.Length)));
    }
}
