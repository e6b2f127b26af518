namespace Hotplugger.Config.Parsing;

/// <summary>Reads the entries of <c>quirks</c>: each is a rule, with settings among its keys.</summary>
internal static class QuirkReader
{
    private const string Example = "'{id: \"045e:*\", guest_reset: off}'";

    private static readonly string[] Settings = ["guest_reset", "delay", "take_busy"];

    public static IReadOnlyList<string> Keys { get; } = [.. RuleReader.KeysWithExcept, .. Settings];

    public static List<Quirk> Read(Fields vm, Problems problems) =>
        [.. vm.List("quirks").Select(node => Read(node, problems)).OfType<Quirk>()];

    private static Quirk? Read(Node node, Problems problems)
    {
        if (node is not MapNode map)
        {
            problems.Add(node.Place, $"each entry of 'quirks' is a rule with a setting, such as {Example}");
            return null;
        }

        int earlierProblems = problems.Count;
        var fields = RuleReader.FieldsOf(map, Keys, "quirks", problems);
        bool areKeysRight = problems.Count == earlierProblems;
        if (areKeysRight && !RuleReader.Keys.Any(fields.Has))
        {
            problems.Add(
                node.Place,
                $"this quirk does not say which devices it is for; add one of: {string.Join(", ", RuleReader.Keys)}, as in {Example}"
            );
        }
        if (areKeysRight && !Settings.Any(fields.Has))
        {
            problems.Add(
                node.Place,
                $"this quirk sets nothing; add 'guest_reset', 'delay' or 'take_busy', as in {Example}"
            );
        }

        return new Quirk(
            RuleReader.Read(node.Place, fields, problems),
            fields.Has("guest_reset") ? VmReader.ReadGuestReset(fields) : null,
            fields.Has("delay") ? VmReader.ReadDelay(fields.Scalar("delay"), problems) : null,
            fields.Has("take_busy") ? fields.Flag("take_busy") : null
        );
    }
}
