namespace Hotplugger.Tests.Daemon;

/// <summary>The daemon run by hand, on a real netlink socket.</summary>
public sealed class DaemonTests : IDisposable
{
    private readonly GeneratedHost _host = new();

    public void Dispose() => _host.Dispose();

    [Fact]
    public void Only_the_kernels_events_count()
    {
        _host.WithXhci();
        using var daemon = Start(Make.Yaml("a: {socket: /run/qmp, ports: 1-1}"));
        daemon.AwaitOutput("a is not running");
        _host.Plug("1-1", product: "Forged");
        _host.Plug("1-2", product: "Real");

        daemon.SendAsProgram(daemon.Uevent("bind", "1-1"));
        daemon.SendAsKernel(daemon.Uevent("bind", "1-2"));

        daemon.AwaitOutput("Real on pci-0000:00:14.0-usbv2-0:2 is plugged in");
        Assert.DoesNotContain("Forged", daemon.Output);
    }

    [Fact]
    public void It_logs_to_stderr_reloads_on_SIGHUP_and_ends_well_on_SIGTERM()
    {
        using var daemon = Start(Make.Yaml());
        daemon.AwaitOutput("warning: Waiting for USB");

        _host.Write("config.yaml", Make.Yaml("later: {socket: /run/qmp}"));
        daemon.Signal("HUP");
        daemon.AwaitOutput("later is not running");

        daemon.Signal("TERM");
        Assert.Equal(0, daemon.AwaitExit());
    }

    [Fact]
    public void It_reloads_also_if_it_was_started_with_SIGHUP_ignored()
    {
        string config = _host.Write("config.yaml", Make.Yaml());
        string ignoring = $"trap '' HUP; exec -a hotpluggerd {SandboxedProcess.BuiltExecutable} --config {config}";
        using var daemon = new SandboxedProcess(_host, "/bin/bash", "bash", "-c", ignoring);
        daemon.AwaitOutput("Waiting for USB");

        _host.Write("config.yaml", Make.Yaml("later: {socket: /run/qmp}"));
        daemon.Signal("HUP");

        daemon.AwaitOutput("later is not running");
        Assert.Matches(@"\A\S+ hotpluggerd \d+\.\d+\.\d+ \(.+\) is starting\n", daemon.Output);
    }

    [Fact]
    public void It_does_not_start_on_a_bad_config()
    {
        using var daemon = Start(Make.Yaml("a: {sockit: /run/qmp}"));
        Assert.Equal(1, daemon.AwaitExit());
        Assert.Contains("config.yaml:2:7: unknown key 'sockit' in VM 'a'; did you mean 'socket'?", daemon.Output);
    }

    [Fact]
    public void A_verb_says_so_when_the_daemon_hangs_up_during_its_request()
    {
        using var daemon = Start(Make.Yaml());
        daemon.AwaitOutput("Waiting for USB");

        // Escaped for JSON, this is more than the daemon reads and the socket holds.
        string endlessName = new('\u0001', 100_000);
        using var verb = new SandboxedProcess(
            _host,
            SandboxedProcess.BuiltExecutable,
            "hotplugger",
            "switch",
            endlessName
        );

        Assert.Equal(3, verb.AwaitExit());
        Assert.Contains("the daemon closed the connection", verb.Output);
    }

    private SandboxedProcess Start(string config) =>
        new(_host, SandboxedProcess.BuiltExecutable, "hotpluggerd", "--config", _host.Write("config.yaml", config));
}
