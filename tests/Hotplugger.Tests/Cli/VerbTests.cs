using System.Text.Json.Nodes;
using Hotplugger.Cli.Steering;
using Hotplugger.Usb;

namespace Hotplugger.Tests.Cli;

public sealed class VerbTests : IDisposable
{
    private readonly GeneratedHost _host = new();

    public void Dispose() => _host.Dispose();

    [Fact]
    public async Task Ports_pairs_halves_and_shows_owners()
    {
        _host.WithXhci(ports: 2).Plug("1-1", UsbDevice.HubClass, product: "Hub", ports: 1);
        _host.Plug("2-1", UsbDevice.HubClass, product: "Hub", ports: 1);
        _host.Pair("1-1.1", "2-1.1");
        _host.Plug("2-1.1", product: "A stick whose name is too long for eighty columns");
        string config = _host.Write("config.yaml", Make.Yaml("win: {socket: /qmp, ports: 1-1.1}"));

        Assert.Equal(
            (
                0,
                """
                SOCKET                         KERNEL       OWNER  DEVICE
                pci-0000:00:14.0-usbv2-0:1     1-1+2-1      host   Hub
                 pci-0000:00:14.0-usbv2-0:1.1  1-1.1+2-1.1  win
                    A stick whose name is too long for eighty columns
                pci-0000:00:14.0-usbv2-0:2     1-2+2-2      host   -

                """,
                ""
            ),
            await RunAsync("ports", "--config", config)
        );
        var json = JsonNode.Parse((await RunAsync("ports", "--json", "--config", config)).Out);
        Assert.Equal("win", (string?)json?["sockets"]?[0]?["sockets"]?[0]?["owner"]);
    }

    [Fact]
    public async Task With_no_USB_ports_and_check_say_so_and_succeed()
    {
        string config = _host.Write("config.yaml", Make.Yaml("win: {socket: /qmp, ports: 1-1}"));
        foreach (
            var (status, _, error) in new[]
            {
                await RunAsync("ports", "--config", config),
                await RunAsync("check", config),
            }
        )
        {
            Assert.Equal(0, status);
            Assert.Contains("no USB controller", error);
        }
    }

    [Fact]
    public async Task Check_warns_of_an_absent_port_and_fails_on_a_bad_one()
    {
        _host.WithXhci();
        var (status, _, error) = await RunAsync(
            "check",
            _host.Write("c", Make.Yaml("win: {socket: /qmp, ports: 1-1.2}"))
        );
        Assert.Equal(0, status);
        Assert.Contains("c:2:30: warning: port 1-1.2", error);

        (status, string output, _) = await RunAsync(
            "check",
            "--json",
            _host.Write("c", Make.Yaml("win: {socket: /qmp, ports: x}"))
        );
        Assert.Equal((1, 30), (status, (int?)JsonNode.Parse(output)?["problems"]?[0]?["column"]));
    }

    [Theory]
    [InlineData("prots")]
    [InlineData("ports --verbose")]
    [InlineData("check a b")]
    [InlineData("check --jsno")]
    [InlineData("attach 1-1")]
    [InlineData("detach")]
    [InlineData("detach 1-1 --vm a")]
    [InlineData("monitor --socket /qmp")]
    [InlineData("assign")]
    [InlineData("assign a 1-1 --socket /qmp --libvirt a")]
    [InlineData("unassign")]
    public async Task Bad_usage_is_status_2_and_points_to_help(string arguments)
    {
        var (status, output, error) = await RunAsync(arguments.Split(' '));
        Assert.Equal((2, ""), (status, output));
        Assert.Contains("--help'", error);
    }

    [Theory]
    [InlineData("QEMU, libvirt and Proxmox")]
    [InlineData("  status [PORT] ")]
    [InlineData("  assign VM [PORT...] ")]
    [InlineData("  attach PORT... VM ")]
    [InlineData("  check [FILE] ")]
    [InlineData("  qmp VM COMMAND [ARGS...] ")]
    public async Task The_help_names_each_kind_of_VM_and_brackets_what_is_optional(string text) =>
        Assert.Contains(text, (await RunAsync(["--help"])).Out);

    [Theory]
    [InlineData("status")]
    [InlineData("attach 1-1 a")]
    [InlineData("detach --vm a")]
    [InlineData("reset")]
    [InlineData("reload")]
    [InlineData("events")]
    [InlineData("qmp a query-status")]
    public async Task With_no_daemon_the_status_is_3_and_the_remedy_is_given(string arguments)
    {
        var (status, output, error) = await RunAsync(arguments.Split(' '));
        Assert.Equal((3, ""), (status, output));
        Assert.Contains("systemctl enable --now", error);
    }

    [Theory]
    [InlineData("d", "detach doctor")]
    [InlineData("detach --", "--force --help --json --vm")]
    [InlineData("attach pci", "pci-0000:00:14.0-usbv2-0:1 pci-0000:00:14.0-usbv2-0:2")]
    [InlineData("status --json 2", "2-1 2-2")]
    [InlineData("check c", "(file)")]
    [InlineData("assign a 1-1 2", "2-1 2-2")]
    [InlineData("assign a --hotkey c", "ctrl-ctrl")]
    [InlineData("unassign 1", "1-1 1-2")]
    public async Task Completion_offers_what_fits(string typed, string choices)
    {
        _host.WithXhci(ports: 2);
        Assert.Equal(
            choices,
            (await RunAsync(["complete", "--", .. typed.Split(' ')])).Out.ReplaceLineEndings(" ").Trim()
        );
    }

    [Fact]
    public async Task Help_takes_a_verb_and_swapped_arguments_are_put_right()
    {
        Assert.Equal(await RunAsync(["assign", "--help"]), await RunAsync(["help", "assign"]));
        Assert.Contains("'hotplugger attach 1-1 win'", (await VerbRun.RunAsync(_host, ["attach", "win", "1-1"])).Error);
    }

    [Fact]
    public void QMP_arguments_keep_their_JSON_types() =>
        Assert.Equal(
            """{"core-id":1,"on":true,"id":"cpu2","serial":"0012","port":"1","list":[1],"a":{"b":null},"path":"a=b"}""",
            QmpVerb
                .ParseArguments(
                    [
                        "core-id=1",
                        "on=true",
                        "id=cpu2",
                        "serial=0012",
                        "port=\"1\"",
                        "list=[1]",
                        """{"a": {"b": null}}""",
                        "path=a=b",
                    ],
                    out _
                )
                ?.GetRawText()
        );

    private Task<(int Status, string Out, string Error)> RunAsync(params string[] arguments) =>
        VerbRun.RunAsync(_host, arguments);
}
