using System.Text.Json.Nodes;

namespace Hotplugger.Tests.Cli;

/// <summary>The verbs as a script meets them.</summary>
public sealed class SteeringTests : IDisposable
{
    private readonly Rig _rig = new();

    public SteeringTests()
    {
        _rig.Host.Plug("1-1", product: "Key*board", serial: "0012");
        _rig.Host.Plug("1-2");
        _rig.Host.Plug("1-3", usbClass: 9, ports: 2);
    }

    public void Dispose() => _rig.Dispose();

    [Fact]
    public async Task A_reset_of_one_VM_leaves_the_moves_of_the_others()
    {
        await _rig.StartAsync(Rig.Yaml("ports: 1-1"));
        await _rig.RunAsync("attach 1-2 b");
        await _rig.RunAsync("detach --vm a");
        Assert.Empty(_rig.A.Devices);

        Assert.Equal(0, (await _rig.RunAsync("reset --vm a")).Status);

        Assert.Equal((1, 1), (_rig.A.Devices.Count, _rig.B.Devices.Count));
    }

    [Fact]
    public async Task Each_failure_has_its_status_and_with_json_a_reason_to_test()
    {
        Assert.Equal("no-daemon", (string?)(await _rig.JsonAsync("status"))?["error"]?["reason"]);
        await _rig.StartAsync(Make.Yaml("a: {socket: /run/a}", "off: {socket: /run/off}"));
        (string Verb, int Status, string Reason, string Words)[] cases =
        [
            ("attach 1-1 nobody", 1, "no-such-vm", "the config has a, off"),
            ("attach 1-1 off", 1, "blocked", "off is not running"),
            ("attach 1-3.9 a", 1, "no-such-port", "its hub has no such port"),
            ("assign a 1-3.9", 1, "no-such-port", "its hub has no such port"),
            ("detach a", 2, "invalid-port", "--vm a"),
            ("reset a", 2, "invalid-port", "--vm a"),
            ("unassign a", 2, "invalid-port", "--vm a"),
            ("attach", 2, "bad-usage", "is missing"),
            ("ports --report ", 2, "bad-usage", "empty"),
        ];
        foreach (var (verb, status, reason, words) in cases)
        {
            var result = await _rig.RunAsync($"{verb} --json");
            var error = JsonNode.Parse(result.Out)?["error"];
            Assert.Equal((verb, status, reason), (verb, result.Status, $"{error?["reason"]}"));
            Assert.Contains(words, $"{error?["message"]}");
        }
    }

    [Fact]
    public async Task The_status_of_a_port_has_a_rule_that_matches_its_device_as_it_is_pasted()
    {
        await _rig.StartAsync(Rig.Yaml("ports: []"));

        string rule = (await _rig.RunAsync("status 1-1"))
            .Out.Split('\n')
            .Single(line => line.StartsWith("  - ", StringComparison.Ordinal));
        _rig.Config = $"virtual_machines:\n a:\n  socket: /run/a\n  devices:\n{rule}\n";
        await _rig.RunAsync("reload");

        _rig.Daemon.AwaitOutput("Attached Key*board");
    }

    [Fact]
    public async Task Warnings_and_a_VMs_error_are_capped()
    {
        using var wordy = new StandInQemu($"{_rig.Host.Root}/run/c") { Error = new string('x', 100_000) };
        string missing = string.Join(", ", Enumerable.Range(10, 200).Select(bus => $"{bus}-1"));
        string rules = string.Join(", ", Enumerable.Repeat("{class: 14}", 200));
        await _rig.StartAsync(
            Make.Yaml(
                $"a: {{socket: /run/a, ports: [{missing}], devices: [{rules}]}}",
                "c: {socket: /run/c, ports: 1-1}"
            )
        );
        _rig.Daemon.AwaitOutput("xxx");

        Assert.InRange((await _rig.RunAsync($"check {_rig.ConfigPath}")).Error.Split("warning:").Length, 200, 203);
        Assert.InRange(_rig.Daemon.Output.Split("gets nothing").Length, 100, 101);
        Assert.DoesNotContain(new string('x', 1001), _rig.Daemon.Output);
    }
}
