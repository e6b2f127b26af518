using System.Text.Json;
using System.Text.Json.Nodes;
using Hotplugger.Config;
using Hotplugger.Control;
using Hotplugger.Linux;
using Hotplugger.Pipeline;
using Hotplugger.Usb;

namespace Hotplugger.Daemon;

/// <summary>What outlasts the daemon but not a reboot. Holding this also keeps a second daemon from starting.</summary>
internal sealed class RunFolder : IDisposable
{
    public const string Path = ControlSocket.Folder;

    private const string TracesFile = "traces.json", OverridesFile = "overrides.json";
    private const UnixFileMode OwnerOnly = UnixFileMode.UserRead | UnixFileMode.UserWrite;

    private readonly FileStream _lock;
    private readonly Action<string> _warn;

    private RunFolder(FileStream held, Action<string> warn) => (_lock, _warn) = (held, warn);

    /// <summary>Null if it cannot be written, as when the daemon is tried out without root.</summary>
    /// <exception cref="CannotStartException">Another daemon has it.</exception>
    public static RunFolder? Open(Action<string> warn)
    {
        const int WouldBlock = 11;
        try
        {
            Directory.CreateDirectory(Path);
            return new(new FileStream($"{Path}/lock", Options(FileMode.OpenOrCreate)), warn);
        }
        catch (IOException e) when (e.HResult == WouldBlock)
        {
            throw new CannotStartException("Another hotpluggerd is running; stop it first, as with 'systemctl stop hotpluggerd'");
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException)
        {
            warn($"Cannot write to {Path}, so there is no control socket; run the daemon as root");
            return null;
        }
    }

    /// <summary>A daemon that is tried out with another config does not touch the service's VMs.</summary>
    public static Traces RecallTraces(string configPath) =>
        Read(TracesFile) is var traces && traces.Member("x-config").Text() == configPath
            ? new(ConfigReader.Parse(traces.GetRawText(), "/").Config ?? new([]),
                [.. traces.Member("x-ports").Items().Select(port => UsbPort.Parse(port.Text() ?? "")).OfType<UsbPort>()])
            : Traces.None;

    /// <summary>The file is a config, with keys added that the config reader passes over.</summary>
    public void RememberTraces(string configPath, Traces traces)
    {
        // A VM that has left the config may share its name with one that has come.
        var names = new HashSet<string>();
        var json = ConfigJson.Of(new([.. traces.Config.Vms.Select((vm, index) => names.Add(vm.Name) ? vm : vm with { Name = $"removed VM {index}" })]));
        (json["x-config"], json["x-ports"]) = (configPath, traces.Ports.ToJson(port => port.ToString()));
        Write(TracesFile, json);
    }

    public static Overrides RecallOverrides() => Overrides.From(Read(OverridesFile));

    public void RememberOverrides(Overrides overrides) => Write(OverridesFile, overrides.ToJson());

    private static JsonElement Read(string name) => Json.Parse(Files.Read($"{Path}/{name}", out _)) ?? default;

    private void Write(string name, JsonObject content)
    {
        try
        {
            using (var writer = new StreamWriter($"{Path}/{name}.new", Options(FileMode.Create))) writer.WriteLine(Json.Format(content));
            File.Move($"{Path}/{name}.new", $"{Path}/{name}", overwrite: true);
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException)
        {
            _warn($"Cannot write {Path}/{name} ({e.Message}); a restarted daemon will not know what it holds");
        }
    }

    public void Dispose() => _lock.Dispose();

    private static FileStreamOptions Options(FileMode mode) =>
        new() { Mode = mode, Access = FileAccess.ReadWrite, Share = FileShare.None, UnixCreateMode = OwnerOnly, BufferSize = 0 };
}
