using System.Text;
using System.Text.Json.Nodes;
using Hotplugger.Cli.Reporting;

namespace Hotplugger.Tests.Cli;

public sealed class ReportTests : IDisposable
{
    private readonly GeneratedHost _host = new GeneratedHost().WithXhci();

    public ReportTests()
    {
        _host.Plug("1-1", id: "1050:0407", product: "Key", serial: "SECRET111");
        _host.Plug("1-2", id: "1050:0407", product: "Key", serial: "SECRET222");
        _host.Plug("1-3", id: "0bda:8153", product: "Card 02:00:5E:10:00:01", serial: "02005E100001");
        _host.Plug("1-4", id: "0403:6001", product: "Serial", serial: "0000");
        _host.Plug("1-5", id: "0781:5581", product: "Stick", serial: "HIDDEN333");
    }

    public void Dispose() => _host.Dispose();

    [Fact]
    public async Task Private_values_are_replaced_and_the_rules_match_the_same_devices_afterwards()
    {
        string config = Make.Yaml(
            "a: {socket: /home/carol/a.qmp, user: carol, devices: [{serial: 'SECRET*'}, {serial: GONE444}]} # for Dave",
            "b: {socket: /home/carol/b.qmp, ports: [pci-0000:00:14.0-usbv2-0:4, 1-5], exclude: {attr: {serial: 'HID*'}}}",
            "c: {socket: /run/c.qmp, devices: {serial: '0bda_Card_02:00:5E:10:00:01_02005E100001'}}"
        );

        string report = await ReportAsync(config);

        Assert.DoesNotMatch("(?i)SECRET|HID[D*]|GONE4|carol|Dave|02:?00:?5E", report);
        Assert.Matches(@"/home/(user-\d+)/a.qmp(?s:.*)""user"": ""\1""(?s:.*)/home/\1/b.qmp", report);
        var (_, original, _) = await VerbRun.RunAsync(
            _host,
            ["ports", "--json", "--config", $"{_host.Root}/config.yaml"]
        );
        var (_, replayed, _) = await VerbRun.RunAsync(
            _host,
            ["ports", "--json", "--report", _host.Write("report.json", report)]
        );
        Assert.Equal(["a", "a", "c", "b", null], OwnersIn(original).Take(5));
        Assert.Equal(OwnersIn(original), OwnersIn(replayed));
    }

    [Fact]
    public async Task With_no_daemon_and_a_broken_config_it_says_what_it_could_not_read()
    {
        string report = await ReportAsync(
            Make.Yaml("a: {sockit: /home/carol/a.qmp, devices: {serail: GONE444}} # for Dave")
        );

        Assert.DoesNotMatch("SECRET|GONE4|carol|Dave", report);
        var document = JsonNode.Parse(report);
        Assert.Contains("sockit", $"{document?["config"]?["lines"]}");
        Assert.Matches("(?s)status: the daemon is not running.*config: .*config.yaml:2:", $"{document?["unread"]}");
        Assert.Equal(5, document?["usb"]?["devices"]?.AsArray().Count);
    }

    [Theory]
    [InlineData("devices: {serial: [GONE444, GONE555]}")]
    [InlineData("devices: [serial GONE444]")]
    [InlineData("devices: {ID_SERIAL_SHORT: GONEFORGOOD}")]
    [InlineData("devices: {id: GONE-44-55}")]
    [InlineData("ports: '/dev/disk/by-id/usb-SanDisk_Ultra_GONE444-0:0'")]
    [InlineData(
        "ports: /dev/serial/by-id/usb-Silicon_Labs_Sonoff_Zigbee_3.0_USB_Dongle_Plus_GONE56789012345678901234567890123456-if00"
    )]
    [InlineData("username: carol")]
    [InlineData("libvirt_socket: ~carol/sock")]
    public async Task A_private_value_in_the_wrong_place_of_a_config_is_replaced_too(string mistake)
    {
        const string Ports = "[pci-0000:00:14.0-usbv2-0:4, 1-10.2.3, /devices/pci0000:00/0000:00:14.0/usb1/1-5]";

        string report = await ReportAsync(
            Make.Yaml($"a: {{socket: /run/a.qmp, {mistake}}}", $"b: {{ports: {Ports}, devices: {{id: '046d:c52b'}}}}")
        );

        Assert.DoesNotMatch("GONE|carol", report);
        Assert.Contains($"ports: {Ports}, devices: {{id: '046d:c52b'}}", report);
    }

    /// <summary>This is also how a user's report becomes a test.</summary>
    [Fact]
    public async Task A_report_answers_the_matchers_questions()
    {
        string report = await ReportAsync(Make.Yaml("a: {socket: /run/a.qmp, ports: 2-4}"));

        var host = Replay.Load(_host.Write("report.json", report)).ToHost();

        Assert.Equal(["Serial"], host.Devices.Where(host.IsForVm).Select(device => device.Usb.Name));
    }

    [Theory]
    [InlineData("\"port_count\": 12", "\"port_count\": 2000000000")]
    [InlineData("\"number\": 1,", "\"number\": 2,")]
    [InlineData("\"descriptors\": \"12", "\"descriptors\": \"x")]
    [InlineData("\"devices\": [", "\"devices\": [null,")]
    [InlineData("\"format\": 1", "\"format\": 2")]
    public async Task A_report_that_no_host_can_have_made_is_refused(string part, string forged)
    {
        string report = await ReportAsync(Make.Yaml());
        Assert.NotNull(Replay.Read(Encoding.UTF8.GetBytes(report), out _));

        var (status, _, error) = await VerbRun.RunAsync(
            _host,
            ["ports", "--report", _host.Write("report.json", report.Replace(part, forged))]
        );

        Assert.Equal(1, status);
        Assert.Contains("report.json", error);
    }

    [Fact]
    public void A_field_that_nobody_has_listed_is_left_out()
    {
        var report = JsonNode.Parse(
            """{"format": 1, "new": "secret", "usb": {"devices": [{"id": "1:2", "new": 7}]}}"""
        );

        Assert.Equal(
            """{"format":1,"usb":{"devices":[{"id":"1:2"}]}}""",
            ShownFields.Of(report, (_, text) => text)?.ToJsonString()
        );
    }

    private static List<string?> OwnersIn(string ports) =>
        [.. JsonNode.Parse(ports)?["sockets"]?.AsArray().Select(socket => (string?)socket?["owner"]) ?? []];

    private async Task<string> ReportAsync(string config)
    {
        var (status, report, _) = await VerbRun.RunAsync(
            _host,
            ["report", "--config", _host.Write("config.yaml", config)]
        );
        Assert.Equal(0, status);
        return report;
    }
}
