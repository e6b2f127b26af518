namespace Hotplugger.Tests.Pipeline.Exhaustive;

/// <summary>Tries every order of some kinds of outside events and of all that they set going, the shorter ones first.</summary>
internal sealed class Explorer(IReadOnlyList<Kind> kinds)
{
    /// <summary>Longer than any move may take.</summary>
    private static readonly TimeSpan Patience = TimeSpan.FromSeconds(200);

    private const int MostTurnsAtOnce = 300;

    private readonly HashSet<ulong> _comeToRest = [];

    public HashSet<ulong> Seen { get; } = [];

    /// <summary>Returns the first broken promise with the story that leads to it, or null.</summary>
    public string? Run(int depth)
    {
        var layer = new Queue<Node>();
        Visit(layer, Events.First(), new Story("the daemon starts", null));
        for (int events = 0; events <= depth; events++)
        {
            List<Node> done = [];
            while (layer.TryDequeue(out var node))
            {
                if (FindComplaint(node) is var (complaint, story))
                {
                    return $"After {events} outside events, {complaint}:\n{story}";
                }

                foreach (
                    var turn in Workings
                        .Of(node.World)
                        .Cast<Turn?>()
                        .DefaultIfEmpty(Workings.Alarm(node.World))
                        .OfType<Turn>()
                )
                {
                    Visit(layer, turn.Take(), new Story($"  {turn.Words}", node.Story));
                }

                done.AddRange(events < depth ? [node] : []);
            }

            foreach (var (world, story, _) in done)
            {
                foreach (var turn in kinds.SelectMany(kind => kind(world)))
                {
                    Visit(layer, turn.Take(), new Story(turn.Words, story));
                }
            }
        }

        return null;
    }

    private void Visit(Queue<Node> layer, World world, Story story)
    {
        ulong print = Fingerprint.Of(world);
        if (Seen.Add(print))
        {
            layer.Enqueue(new Node(world, story, print));
        }
    }

    /// <summary>Lets the world run on with no further event, but for the end of a sleep, until it rests or goes in a circle.</summary>
    private (string Complaint, Story Story)? FindComplaint(Node node)
    {
        var (world, story, print) = node;
        HashSet<ulong> passed = [];
        int turnsAtOnce = 0;
        while (world.Violation is null && !_comeToRest.Contains(print))
        {
            bool isCircle = !passed.Add(print);
            var turn = Workings.Of(world).FirstOrDefault()
                ?? (world.Core.Ledger.Scene.IsAsleep ? Events.Sleep(world).First() : null);
            if (turn is null)
            {
                string? complaint = Judge.Complaint(world);
                turn = Workings.Alarm(world);
                if (turn is null || (isCircle && complaint is null) || world.Now - node.World.Now > Patience)
                {
                    _comeToRest.UnionWith(passed);
                    return complaint is null ? null : (complaint, story);
                }
            }

            var next = turn.Take();
            turnsAtOnce = next.Now == world.Now ? turnsAtOnce + 1 : 0;
            world = next.Breaks(turnsAtOnce > MostTurnsAtOnce, "the daemon keeps itself busy");
            print = Fingerprint.Of(world);
            story = isCircle ? story : new Story($"  {turn.Words}", story);
        }

        _comeToRest.UnionWith(passed);
        return world.Violation is { } violation ? (violation, story) : null;
    }

    private sealed record Node(World World, Story Story, ulong Print);

    private sealed record Story(string Last, Story? Before)
    {
        public override string ToString() => Before is null ? Last : $"{Before}\n{Last}";
    }
}
