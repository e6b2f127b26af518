using Hotplugger.Config;

namespace Hotplugger.Tests.Cli;

public sealed class EditPropertyTests
{
    private static readonly string[] Names = ["a", "b"];

    [Fact]
    public async Task An_edit_changes_what_it_says_and_nothing_else_and_a_dry_run_says_the_same()
    {
        using var rig = new Rig();
        var random = new Random(1);
        Enumerable.Range(1, 5).ToList().ForEach(port => rig.Host.Plug($"1-{port}", usbClass: 2, id: $"1234:000{port}"));
        int changes = 0;
        for (int round = 0; round < 150; round++)
        {
            var ports = Names.ToDictionary(
                name => name,
                _ => Enumerable.Range(1, 5).Where(_ => random.Next(3) == 0).ToList()
            );
            string original = Write(ports, random);
            rig.Config = original;
            var ownersBefore = OwnersOf(ports);
            string edit = Change(ports, random);

            var forecast = await rig.JsonAsync($"{edit} --dry-run");
            Assert.Equal(original, rig.Config);
            var done = await rig.JsonAsync(edit);

            Assert.Equal($"{forecast?["diff"]} {forecast?["moves"]}", $"{done?["diff"]} {done?["moves"]}");
            var moves = ownersBefore.Zip(OwnersOf(ports)).Index().Where(one => one.Item.First != one.Item.Second);
            Assert.Equal(
                moves.Select(move => $"1-{move.Index + 1} {move.Item.First} {move.Item.Second}"),
                done?["moves"]?.AsArray().Select(move => $"{move?["device"]?["kernel"]} {move?["from"]} {move?["to"]}")
            );
            var after = Make.Parsed(rig.Config);
            Assert.Equal(
                ports.Values,
                after.Vms.Select(vm => vm.Ports.Select(entry => entry.Name.Port.Number).ToList())
            );
            Assert.Equal(WithoutPorts(Make.Parsed(original)), WithoutPorts(after));
            Assert.Equal(original.Split("# note").Length, rig.Config.Split("# note").Length);
            Assert.Equal(rig.Config != original, (bool?)done?["changed"]);
            changes += rig.Config == original ? 0 : 1;
        }

        Assert.InRange(changes, 75, 149);
    }

    private static string WithoutPorts(Configuration config) =>
        ConfigDocument.Meaning(config with { Vms = [.. config.Vms.Select(vm => vm with { Ports = [] })] });

    private static List<string> OwnersOf(Dictionary<string, List<int>> ports) =>
        [.. Enumerable.Range(1, 5).Select(port => Names.FirstOrDefault(name => ports[name].Contains(port), "host"))];

    /// <summary>Returns the verb that is to make the same change.</summary>
    private static string Change(Dictionary<string, List<int>> ports, Random random)
    {
        int port = random.Next(1, 6);
        string vm = Names[random.Next(2)];
        int kind = random.Next(3);
        foreach (string name in Names.Where(name => kind == 0 || (kind == 1 && name != vm)))
        {
            ports[name].Remove(port);
        }

        if (kind == 0)
        {
            return $"unassign 1-{port}";
        }

        ports[vm] = [.. ports[vm].Union([port])];
        return kind == 1 ? $"assign {vm} 1-{port} --move" : $"assign {vm} 1-{port}";
    }

    private static string Write(Dictionary<string, List<int>> ports, Random random)
    {
        string text = "# note\nvirtual_machines:\n";
        foreach (var (name, numbers) in ports)
        {
            List<string> entries = [.. numbers.Select(number => random.Next(2) == 0 ? $"1-{number}" : $"'1-{number}'")];
            string inBrackets = $"[{string.Join(", ", entries)}]";
            string list = random.Next(4) switch
            {
                0 when entries.Count == 1 => $" {entries[0]} # note",
                1 => string.Concat(entries.Select(entry => $"\n      # note\n      - {entry}")),
                2 => string.Concat(entries.Select(entry => $"\n    - {entry}")),
                _ => $" {inBrackets}",
            };
            text +=
                random.Next(4) == 0
                    ? $"  {name}: {{ports: {inBrackets}, socket: /run/{name}, delay: 2}} # note\n"
                    : $"  {name}:\n    socket: /run/{name}\n    ports:{list}\n    # note\n    exclude: [{{class: hub}}]\n";
        }

        return random.Next(2) == 0 ? text : text.ReplaceLineEndings("\r\n");
    }
}
