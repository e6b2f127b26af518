using Hotplugger.Usb;

namespace Hotplugger.Config.Parsing;

/// <summary>Reads the <c>switch</c> block.</summary>
internal static class SwitchReader
{
    public const string Key = "switch";

    public static IReadOnlyList<string> Keys { get; } = ["ports", "between", "hotkey"];

    public static SwitchConfig? Read(Node? block, IReadOnlyList<VmConfig> vms, Problems problems)
    {
        if (block is null)
        {
            return null;
        }

        if (block is not MapNode map)
        {
            problems.Add(block.Place, $"'{Key}' has no settings; indent 'ports:' below it, with no dash before that");
            return null;
        }

        var fields = new Fields(map.Entries, Keys, $"in '{Key}'", problems);
        if (!fields.List("ports").Any())
        {
            problems.Add(block.Place, $"'{Key}' has no sockets to move; list them under 'ports:', or remove the block");
        }

        if (vms.Any(vm => vm.Name == SwitchConfig.Host))
        {
            problems.Add(
                block.Place,
                $"'{Key}' cannot tell the VM '{SwitchConfig.Host}' from the host; rename that VM"
            );
        }

        var hotkey = fields.Choice("hotkey", [.. Enum.GetValues<Chord>().Select(chord => (chord.Word(), chord))]);
        return new SwitchConfig(VmReader.ReadPorts(fields, problems), ReadBetween(fields, vms, problems), hotkey);
    }

    private static List<string> ReadBetween(Fields fields, IReadOnlyList<VmConfig> vms, Problems problems)
    {
        List<string> known = [SwitchConfig.Host, .. vms.Select(vm => vm.Name)];
        var between = new List<string>();
        foreach (var entry in fields.Scalars("between"))
        {
            string name = PlainText.Excerpt(entry.Text);
            if (!known.Contains(entry.Text))
            {
                problems.Add(
                    entry.Place,
                    $"'between' names '{name}', which is no VM here; use one of: {string.Join(", ", known)}"
                );
            }
            else if (between.Contains(entry.Text))
            {
                problems.Add(entry.Place, $"'between' names '{name}' twice; remove one");
            }

            between.Add(entry.Text);
        }

        if (between.Count < 2 && fields["between"] is { } list)
        {
            problems.Add(
                list.Place,
                "'between' needs two names or more, as in [host, windows]; add one, or remove the key"
            );
        }

        return between;
    }
}
