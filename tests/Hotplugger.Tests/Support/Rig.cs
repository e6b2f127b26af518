using System.Text.Json.Nodes;
using Hotplugger.Control;

namespace Hotplugger.Tests;

/// <summary>The daemon on a generated host, with two stand-in VMs on /run/a and /run/b, as a user meets it.</summary>
internal sealed class Rig : IDisposable
{
    private SandboxedProcess? _daemon;

    public Rig()
    {
        A = new StandInQemu($"{Host.Root}/run/a");
        B = new StandInQemu($"{Host.Root}/run/b");
        Directory.CreateDirectory($"{Host.Root}{ControlSocket.Folder}");
    }

    public GeneratedHost Host { get; } = new GeneratedHost().WithXhci(ports: 5);

    public StandInQemu A { get; }

    public StandInQemu B { get; }

    public SandboxedProcess Daemon => _daemon ?? throw new InvalidOperationException("It was not started.");

    public string ConfigPath => $"{Host.Root}/config.yaml";

    public string Config
    {
        get => File.ReadAllText(ConfigPath);
        set => File.WriteAllText(ConfigPath, value);
    }

    public static string Yaml(string a, string b = "ports: []") =>
        Make.Yaml($"a: {{socket: /run/a, {a}}}", $"b: {{socket: /run/b, {b}}}");

    public static void Await(Func<bool> isSo) => Assert.True(SpinWait.SpinUntil(isSo, TimeSpan.FromSeconds(60)));

    /// <summary>Kills the one that runs, if any.</summary>
    public void Launch()
    {
        _daemon?.Dispose();
        File.Delete($"{Host.Root}{ControlSocket.Path}");
        _daemon = new SandboxedProcess(Host, SandboxedProcess.BuiltExecutable, "hotpluggerd", "--config", ConfigPath);
    }

    /// <summary>Returns when its devices are at rest.</summary>
    public async Task StartAsync(string config)
    {
        Config = config;
        Launch();
        Daemon.AwaitOutput("a is running");
        await RunAsync("status --check");
    }

    /// <summary>Its remarks come as one line.</summary>
    public async Task<(int Status, string Out, string Error)> RunAsync(string arguments, string? typed = null)
    {
        string[] words = arguments.Split(' ');
        bool isEdit = words[0] is "assign" or "unassign";
        var (status, output, error) = await VerbRun.RunAsync(
            Host,
            isEdit ? [.. words, "--config", ConfigPath] : words,
            typed
        );
        return (status, output, string.Join(' ', error.Split([' ', '\n'], StringSplitOptions.RemoveEmptyEntries)));
    }

    public async Task<JsonNode?> JsonAsync(string arguments) =>
        JsonNode.Parse((await RunAsync($"{arguments} --json")).Out);

    public void Dispose()
    {
        _daemon?.Dispose();
        A.Dispose();
        B.Dispose();
        Host.Dispose();
    }
}
