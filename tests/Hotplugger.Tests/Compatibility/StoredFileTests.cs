using System.Text.Json.Nodes;

namespace Hotplugger.Tests.Compatibility;

/// <summary>Each folder here has the files that the release of that commit stored. They stay as they are.</summary>
public sealed class StoredFileTests : IDisposable
{
    private const string Socket = "pci-0000:00:14.0-usbv2-0:";

    private static readonly string Config = Make.Yaml(
        "a: {socket: /run/a}",
        "home: {socket: /run/home.qmp, ports: 1-1}",
        "work: {socket: /run/work.qmp}"
    );

    private readonly Rig _rig = new();
    private readonly StandInQemu _home;
    private readonly StandInQemu _work;

    public StoredFileTests()
    {
        _home = new StandInQemu($"{_rig.Host.Root}/run/home.qmp");
        _work = new StandInQemu($"{_rig.Host.Root}/run/work.qmp");
        _rig.Host.Plug("1-1");
        _rig.Host.Plug("1-4");
    }

    public void Dispose()
    {
        _home.Dispose();
        _work.Dispose();
        _rig.Dispose();
    }

    [Theory]
    [InlineData("56db541")]
    [InlineData("cb15dbd")]
    [InlineData("3041ae7")]
    [InlineData("3f94020")]
    public async Task Moves_by_hand_stay_in_force_and_a_VM_that_has_left_the_config_is_still_looked_at(string release)
    {
        var stored = JsonNode.Parse(Restore(release, "overrides.json", "run/hotplugger/overrides.json"));
        Restore(release, "traces.json", "run/hotplugger/traces.json");

        await _rig.StartAsync(Config);

        _rig.Daemon.AwaitOutput("idle is not running");
        var status = await _rig.JsonAsync("status");
        Assert.Equal(
            $"{stored?["ports"]} {stored?["detached_vms"]}",
            $"{status?["overrides"]?["ports"]} {status?["overrides"]?["detached_vms"]}"
        );
        Assert.Empty(_home.Devices);
    }

    [Theory]
    [InlineData("3041ae7")]
    [InlineData("3f94020")]
    public async Task The_switch_stays_where_it_was_also_after_one_more_restart(string release)
    {
        Restore(release, "overrides-with-switch.json", "run/hotplugger/overrides.json");
        for (int start = 0; start < 2; start++)
        {
            await _rig.StartAsync($"{Config}switch: {{ports: [1-1, 1-4]}}");

            var status = await _rig.JsonAsync("status");
            Assert.Equal(("work", 2), ((string?)status?["switch"]?["position"], _work.Devices.Count));
            Assert.Equal(
                $"{Socket}3",
                (string?)Assert.Single(status?["overrides"]?["ports"]?.AsArray() ?? [])?["port"]
            );
        }
    }

    [Theory]
    [InlineData("cb15dbd")]
    [InlineData("3041ae7")]
    [InlineData("3f94020")]
    public async Task A_socket_gets_the_guest_port_that_it_had(string release)
    {
        const string File = "lib/hotplugger/guest-ports.json";

        // Any but the port that it would get anyway.
        _rig.Host.Write(File, Restore(release, "guest-ports.json", File).Replace("\"port\": 1,", "\"port\": 9,"));

        await _rig.StartAsync(Config.Replace("ports: 1-1", "ports: 1-1, hubs: xhci.0"));

        _rig.Daemon.AwaitOutput($"{Socket}1 to home");
        Assert.Equal("9", _home.PortOf(Assert.Single(_home.Devices)));
    }

    private string Restore(string release, string name, string place)
    {
        string text = File.ReadAllText(Path.Combine(AppContext.BaseDirectory, "Compatibility", release, name));
        Directory.CreateDirectory($"{_rig.Host.Root}/{Path.GetDirectoryName(place)}");
        _rig.Host.Write(place, text.Replace("/run/config.yaml", _rig.ConfigPath));
        return text;
    }
}
