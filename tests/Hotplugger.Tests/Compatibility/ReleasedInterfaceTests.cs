using System.Net.Sockets;
using System.Text;
using System.Text.Json.Nodes;
using System.Text.RegularExpressions;
using Hotplugger.Control;

namespace Hotplugger.Tests.Compatibility;

/// <summary>A program that follows the released manual keeps working.</summary>
public sealed class ReleasedInterfaceTests : IDisposable
{
    private readonly Rig _rig = new();

    public ReleasedInterfaceTests() => _rig.Host.Plug("1-1", product: "Tastatür", serial: "0012");

    public void Dispose() => _rig.Dispose();

    [Fact]
    public async Task Each_released_method_type_and_field_is_still_served()
    {
        await _rig.StartAsync(Rig.Yaml("ports: 1-1"));
        string released = File.ReadAllText(
            Path.Combine(AppContext.BaseDirectory, "Compatibility", "3f94020", "interface.varlink")
        );

        var reply = Call("org.varlink.service.GetInterfaceDescription", """{"interface": "io.hotplugger.Daemon"}""");

        Assert.InRange(NamesIn(released).Count(), 100, 200);
        Assert.Empty(NamesIn(released).Except(NamesIn($"{reply?["parameters"]?["description"]}")));
    }

    [Fact]
    public async Task A_Varlink_client_moves_a_single_port_and_gets_the_released_errors()
    {
        await _rig.StartAsync(Rig.Yaml("ports: 1-1"));

        var moved = Call("io.hotplugger.Daemon.Attach", """{"port": "1-1", "vm": "b"}""")?["parameters"]?["devices"]?[
            0
        ];

        Assert.Equal(
            "attached b Tastatür 0012",
            $"{moved?["state"]} {moved?["vm"]} {moved?["device"]?["name"]} {moved?["device"]?["serial"]}"
        );
        Assert.Matches(@"\Ahp-1-1-2-[0-9a-f]+\z", Assert.Single(_rig.B.Devices));
        Assert.Equal("io.hotplugger.Daemon.NoSuchVm", ErrorOf("Attach", """{"port": "1-1", "vm": "c"}"""));
        Assert.Equal("io.hotplugger.Daemon.InvalidPort", ErrorOf("GetPort", """{"port": "x"}"""));
        Assert.Equal("io.hotplugger.Daemon.Failed", ErrorOf("Replug", """{"port": "1-2"}"""));
        Assert.Equal("org.varlink.service.InvalidParameter", ErrorOf("Reset", """{"prot": "1-1"}"""));
    }

    [Fact]
    public async Task A_script_finds_the_released_fields_and_statuses_of_the_verbs()
    {
        await _rig.StartAsync($"{Rig.Yaml("ports: 1-1")}switch: {{ports: 1-1, between: [host, a, b]}}");
        (string Verb, string Path, string Value)[] cases =
        [
            ("status", "vms/0/state", "running"),
            ("status", "devices/0/device/port", "pci-0000:00:14.0-usbv2-0:1"),
            ("status 1-1", "vms/0", "a"),
            ("status --check", "faults", "[]"),
            ("ports", "sockets/0/owner", "a"),
            ("doctor", "findings/0/subject", "service"),
            ($"check {_rig.ConfigPath}", "virtual_machines/a/ports/0", "1-1"),
            ("switch", "position", "b"),
            ("detach 1-1", "devices/0/state", "host"),
            ("reset", "devices/0/vm", "a"),
            ("replug 1-1", "devices/0/state", "attached"),
            ("qmp a query-status", "status", "running"),
            ("assign b 1-2", "changed", "true"),
            ("unassign 1-2", "sockets/0", "1-2"),
            ("report", "usb/devices/0/id", "046d:c52b"),
        ];
        foreach (var (verb, path, value) in cases)
        {
            var (status, output, _) = await _rig.RunAsync($"{verb} --json");
            var found = path.Split('/')
                .Aggregate(JsonNode.Parse(output), (node, step) =>
                    int.TryParse(step, out int index) ? node?[index] : node?[step]
                );
            Assert.Equal((verb, 0, value), (verb, status, $"{found}"));
        }
    }

    [Theory]
    [InlineData("events", "Following", "device", "name")]
    [InlineData("monitor", "Plug something", "device", "product")]
    public async Task A_verb_that_follows_prints_one_line_of_JSON_for_each_plug(
        string name,
        string listening,
        string part,
        string field
    )
    {
        await _rig.StartAsync(Rig.Yaml("ports: []"));
        using var verb = new SandboxedProcess(
            _rig.Host,
            SandboxedProcess.BuiltExecutable,
            "hotplugger",
            name,
            "--json"
        );
        verb.AwaitOutput(listening);

        _rig.Host.Plug("1-5", product: "Camera");
        (name == "events" ? _rig.Daemon : verb).SendAsKernel(verb.Uevent("bind", "1-5"));

        verb.AwaitOutput("Camera");
        var line = JsonNode.Parse(verb.Data);
        Assert.Equal("plugged Camera", $"{line?["event"]} {line?[part]?[field]}");
    }

    /// <summary>Each field, after the name of what has it.</summary>
    private static IEnumerable<string> NamesIn(string description) =>
        Regex
            .Split(Regex.Replace(description, "#.*", ""), "^(?:type|method|error) ", RegexOptions.Multiline)
            .SelectMany(part => Regex.Matches(part, @"\w+:").Select(field => $"{part.Split('(')[0]}.{field}"));

    private string? ErrorOf(string method, string parameters) =>
        (string?)Call($"io.hotplugger.Daemon.{method}", parameters)?["error"];

    private JsonNode? Call(string method, string parameters)
    {
        using var socket = new Socket(AddressFamily.Unix, SocketType.Stream, ProtocolType.Unspecified);
        socket.Connect(new UnixDomainSocketEndPoint($"{_rig.Host.Root}{ControlSocket.Path}"));
        socket.Send(Encoding.UTF8.GetBytes($$"""{"method": "{{method}}", "parameters": {{parameters}}}""" + '\0'));
        using var stream = new NetworkStream(socket);
        byte[] reply =
        [
            .. Enumerable
                .InfiniteSequence(0, 0)
                .Select(_ => stream.ReadByte())
                .TakeWhile(next => next > 0)
                .Select(next => (byte)next),
        ];
        return JsonNode.Parse(reply);
    }
}
