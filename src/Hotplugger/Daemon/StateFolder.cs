using System.Text.Json;
using System.Text.Json.Serialization;
using System.Threading.Channels;
using Hotplugger.Linux;
using Hotplugger.Pipeline;

namespace Hotplugger.Daemon;

/// <summary>What outlasts a reboot. It is written apart from the pipeline, so a slow disk delays no device.</summary>
internal sealed class StateFolder(Action<string> warn)
{
    private const string Folder = "/var/lib/hotplugger";
    private const string GuestPortsFile = $"{Folder}/guest-ports.json";

    // Only the newest content matters, so it replaces one that is still waiting.
    private readonly Channel<RememberedPorts> _unwritten =
        Channel.CreateBounded<RememberedPorts>(new BoundedChannelOptions(1) { FullMode = BoundedChannelFullMode.DropOldest });

    private bool _hasWarned;

    public RememberedPorts RecallGuestPorts()
    {
        var none = new RememberedPorts([]);
        if (Files.Read(GuestPortsFile, out _) is not { } bytes)
        {
            return none;
        }

        try
        {
            return JsonSerializer.Deserialize(bytes, StoredJson.Default.RememberedPorts) ?? none;
        }
        catch (JsonException)
        {
            warn($"{GuestPortsFile} is damaged, so sockets may get other guest ports than before; it is written anew");
            return none;
        }
    }

    public void RememberGuestPorts(RememberedPorts ports) => _unwritten.Writer.TryWrite(ports);

    public async Task RunAsync(CancellationToken stop)
    {
        try
        {
            await foreach (var ports in _unwritten.Reader.ReadAllAsync(stop))
            {
                Write(ports);
            }
        }
        finally
        {
            if (_unwritten.Reader.TryRead(out var last))
            {
                Write(last);
            }
        }
    }

    private void Write(RememberedPorts ports)
    {
        const string Temporary = $"{GuestPortsFile}.new";
        try
        {
            Directory.CreateDirectory(Folder);
            using (var file = File.Create(Temporary))
            {
                JsonSerializer.Serialize(file, ports, StoredJson.Default.RememberedPorts);
                file.Flush(flushToDisk: true);
            }

            File.Move(Temporary, GuestPortsFile, overwrite: true);
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException)
        {
            if (!_hasWarned)
            {
                warn($"Cannot write {GuestPortsFile} ({e.Message}); sockets may get other guest ports after a restart");
            }

            _hasWarned = true;
        }
    }
}

[JsonSourceGenerationOptions(PropertyNamingPolicy = JsonKnownNamingPolicy.SnakeCaseLower, RespectNullableAnnotations = true, RespectRequiredConstructorParameters = true)]
[JsonSerializable(typeof(RememberedPorts))]
internal sealed partial class StoredJson : JsonSerializerContext;
