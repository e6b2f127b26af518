using System.Net.Sockets;
using System.Text;
using System.Text.Json;
using Hotplugger.Config;
using Hotplugger.Control;
using Hotplugger.Control.Varlink;

namespace Hotplugger.Tests.Control;

/// <summary>The real daemon's socket, with a real QEMU behind it.</summary>
public sealed class ControlSocketTests : IDisposable
{
    private readonly GeneratedHost _host = new GeneratedHost().WithXhci();
    private readonly SandboxedProcess _daemon;

    public ControlSocketTests()
    {
        string config = _host.Write("config.yaml", Make.Yaml("a: {socket: /run/qmp, ports: 1-1}"));
        _daemon = new(_host, SandboxedProcess.BuiltExecutable, "hotpluggerd", "--config", config);
        _daemon.AwaitOutput("a is not running");
    }

    private string Socket => _host.Root + ControlSocket.Path;

    public void Dispose()
    {
        _daemon.Dispose();
        _host.Dispose();
    }

    [Fact]
    public async Task Calls_sent_at_once_are_answered_in_order_each_with_its_error()
    {
        const string Ours = DaemonInterface.Name;
        (string Call, string? Error)[] calls =
        [
            ("""{"method": "org.varlink.service.GetInfo"}""", null),
            ("""{"method": "org.example.Ping"}""", "org.varlink.service.InterfaceNotFound"),
            ($$"""{"method": "{{Ours}}.Ping"}""", "org.varlink.service.MethodNotFound"),
            (
                $$"""{"method": "{{Ours}}.Reset", "parameters": {"prot": "1-1"} }""",
                "org.varlink.service.InvalidParameter"
            ),
            (
                $$"""{"method": "{{Ours}}.GetPort", "parameters": {"port": 1} }""",
                "org.varlink.service.InvalidParameter"
            ),
            ($$"""{"method": "{{Ours}}.GetPort", "parameters": {"port": "x"} }""", $"{Ours}.InvalidPort"),
            ($$"""{"method": "{{Ours}}.Attach", "parameters": {"port": "1-99", "vm": "a"} }""", $"{Ours}.Failed"),
            ($$"""{"method": "{{Ours}}.Detach", "parameters": {"vm": "b"} }""", $"{Ours}.NoSuchVm"),
            ($$"""{"method": "{{Ours}}.Follow"}""", "org.varlink.service.ExpectedMore"),
            ($$"""{"method": "{{Ours}}.GetStatus"}""", null),
        ];
        await using var connection = Connect();
        await connection.WriteAsync(
            Encoding.UTF8.GetBytes(
                $$"""{"method": "{{Ours}}.Reload", "oneway": true}"""
                    + '\0'
                    + string.Concat(calls.Select(one => one.Call + '\0'))
            )
        );

        var replies = new VarlinkStream(connection, 1 << 20);
        foreach (var (_, error) in calls)
        {
            Assert.Equal(error, Assert.IsType<VarlinkReply>(await replies.ReadAsync<VarlinkReply>(default)).Error);
        }
    }

    [Fact]
    public async Task An_endless_message_ends_its_connection_and_stalled_clients_hold_up_no_other()
    {
        await using NetworkStream endless = Connect(),
            halfway = Connect(),
            deaf = Connect();
        await halfway.WriteAsync("{\"method\":"u8.ToArray());
        await deaf.WriteAsync(
            Encoding.UTF8.GetBytes(
                string.Concat(Enumerable.Repeat($$"""{"method": "{{DaemonInterface.Name}}.ListSockets"}""" + '\0', 500))
            )
        );
        await Assert.ThrowsAsync<IOException>(async () =>
        {
            for (int count = 0; count < 100; count++)
            {
                await endless.WriteAsync(Encoding.UTF8.GetBytes(new string(' ', VarlinkService.MaxRequest)));
            }
        });

        Assert.Equal(
            "a lists 1-1 on line 2",
            (await new DaemonClient(Socket).CallAsync(DaemonInterface.GetPort, new("2-1.3"))).Rule
        );
    }

    [Fact]
    public async Task One_user_gets_only_so_many_connections()
    {
        var held = Enumerable.Range(0, ControlListener.MaxPerUser + 1).Select(_ => Connect()).ToList();
        await Assert.ThrowsAsync<NoDaemonException>(() =>
            new DaemonClient(Socket).CallAsync(DaemonInterface.GetStatus, new())
        );
        held.ForEach(connection => connection.Dispose());
    }

    [Fact]
    public void QEMUs_vCPU_hotplug_walk_through_runs_over_the_daemons_connection()
    {
        using var qemu = new RealQemu($"{_host.Root}/run/qmp", "-machine q35 -smp 1,maxcpus=2");
        _daemon.AwaitOutput("a is running");

        var slot = Qmp("query-hotpluggable-cpus").Items().Single(cpu => !cpu.Member("qom-path").Exists());
        Qmp([
            "device_add",
            "id=cpu-2",
            $"driver={slot.Member("type")}",
            .. slot.Member("props").EnumerateObject().Select(one => $"{one.Name}={one.Value}"),
        ]);
        Assert.Equal("/machine/peripheral/cpu-2", Qmp("query-cpus-fast")[1].Member("qom-path").Text());

        // A guest OS would switch on CPU removal with this write to ACPI's port. Here none is left to eject the CPU.
        Qmp("human-monitor-command", "command-line=o /w 0xcd8 0");
        Qmp("device_del", "id=cpu-2");
        Assert.Equal(2, Qmp("query-cpus-fast").GetArrayLength());

        JsonElement Qmp(params string[] arguments)
        {
            using var verb = new SandboxedProcess(
                _host,
                SandboxedProcess.BuiltExecutable,
                "hotplugger",
                ["qmp", "--json", "a", .. arguments]
            );
            Assert.True(verb.AwaitExit() == 0, verb.Output);
            return JsonElement.Parse(verb.Output.Split('\n').Single(line => line is ['{' or '[' or '"', ..]));
        }
    }

    private NetworkStream Connect()
    {
        var socket = new Socket(AddressFamily.Unix, SocketType.Stream, ProtocolType.Unspecified);
        socket.Connect(new UnixDomainSocketEndPoint(Socket));
        return new NetworkStream(socket, ownsSocket: true);
    }
}
