using Hotplugger.Cli.Inspecting;
using Hotplugger.Control;
using Hotplugger.Pipeline.Ports;
using Hotplugger.Vms;

namespace Hotplugger.Tests.Cli;

public sealed class StatusCheckTests
{
    private static readonly StatusReply Healthy = new(
        "/config",
        Problems: [],
        [
            new VmInfo("on", "/on", VmState.Running, Reason: null),
            new VmInfo("off", "/off", VmState.Off, "is not running"),
        ],
        [Device(ReportedState.Attached, "on"), Device(ReportedState.Waiting, "off"), Device(ReportedState.Host, null)],
        new OverridesInfo([], [])
    );

    [Fact]
    public void A_VM_that_is_off_and_its_waiting_devices_are_no_fault() => Assert.Empty(StatusCheck.FaultsIn(Healthy));

    [Fact]
    public void Each_fault_is_one_line()
    {
        var status = Healthy with
        {
            Problems = ["first", "second"],
            Vms = [.. Healthy.Vms, new VmInfo("lost", "/lost", VmState.Off, "is not in libvirt", Fault: true)],
            Devices = [Device(ReportedState.Busy, "on")],
            Missing = [new MissingInfo("on", "{class: hid}", LastSeen: null)],
            Switch = new SwitchInfo("host", [], [], "ctrl-ctrl", "nothing watches the hotkey"),
        };

        Assert.Equal(
            [
                "the config was rejected, so an older one is in force: first",
                "lost is not in libvirt",
                "on does not have 046d:c52b on 1-1, which is busy: why",
                "on is missing a required device, {class: hid}; not seen since the daemon started",
                "nothing watches the hotkey",
            ],
            StatusCheck.FaultsIn(status)
        );
    }

    [Fact]
    public async Task With_no_daemon_a_bad_configs_error_is_given()
    {
        using var host = new GeneratedHost();
        host.Write("config.yaml", Make.Yaml("a: {socket: /a, prots: 1-1}"));

        var (status, _, error) = await VerbRun.RunAsync(host, ["status", "--check"]);

        Assert.Equal(3, status);
        Assert.Contains("'prots'", error);
        Assert.DoesNotContain("systemctl", error);
    }

    private static DeviceStatusInfo Device(ReportedState state, string? vm) =>
        new(DeviceInfo.Of(Make.Device(), "1-1"), state, vm, "why", "rule");
}
