using System.Collections.Concurrent;
using System.Net.Sockets;
using System.Text.Json.Nodes;

namespace Hotplugger.LabHarness;

/// <summary>A QMP server that accepts any device, since a real QEMU cannot open the nodes of a generated host.</summary>
internal sealed class StandInQemu : IDisposable
{
    private readonly Socket _listener = new(AddressFamily.Unix, SocketType.Stream, ProtocolType.Unspecified);
    private readonly ConcurrentDictionary<string, string> _devices = [];

    public StandInQemu(string socket)
    {
        _listener.Bind(new UnixDomainSocketEndPoint(socket));
        _listener.Listen();
        _ = Task.Run(() => ServeAsync());
    }

    /// <summary>It reads commands, and answers none.</summary>
    public bool IsFrozen { get; set; }

    /// <summary>What it says to each device_add, if not that it has worked.</summary>
    public string? Error { get; init; }

    public string Status { get; init; } = "running";

    public string Migration { get; init; } = "none";

    /// <summary>The ids of its devices.</summary>
    public ICollection<string> Devices => _devices.Keys;

    public string PortOf(string id) => _devices[id];

    public void Dispose() => _listener.Dispose();

    private async Task ServeAsync()
    {
        while (true)
        {
            await ServeAsync(await _listener.AcceptAsync()).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        }
    }

    private async Task ServeAsync(Socket client)
    {
        await using var stream = new NetworkStream(client, ownsSocket: true);
        using var reader = new StreamReader(stream);
        await using var writer = new StreamWriter(stream) { AutoFlush = true };
        await writer.WriteLineAsync("""{"QMP": {}}""");
        while (await reader.ReadLineAsync() is { } line && JsonNode.Parse(line) is { } request)
        {
            string id = $"{request["arguments"]?["id"]}",
                command = $"{request["execute"]}";
            if (IsFrozen)
            {
                continue;
            }

            if (command == "device_add" && Error is not null)
            {
                await writer.WriteLineAsync(
                    $$"""{"error": {"class": "GenericError", "desc": "{{Error}}"}, "id": {{request["id"]}}}"""
                );
                continue;
            }

            if (command == "device_add")
            {
                _devices[id] = $"{request["arguments"]?["port"]}";
            }

            if (command == "device_del")
            {
                _devices.TryRemove(id, out _);
            }

            await writer.WriteLineAsync(
                $$"""{"return": {{Answer(command, request["arguments"])}}, "id": {{request["id"]}}}"""
            );
            if (command == "device_del")
            {
                await writer.WriteLineAsync($$"""{"event": "DEVICE_DELETED", "data": {"device": "{{id}}"} }""");
            }
        }
    }

    private string Answer(string command, JsonNode? arguments) =>
        (command, (string?)arguments?["path"]) switch
        {
            ("query-status", _) => $$"""{"status": "{{Status}}"}""",
            ("query-migrate", _) => $$"""{"status": "{{Migration}}"}""",
            ("device-list-properties", _) => """[{"name": "hostdevice"}]""",
            ("qom-list", "/machine/peripheral") =>
                $$"""[{"name": "xhci", "type": "child<qemu-xhci>"}{{string.Concat(Devices.Select(id => $$""", {"name": "{{id}}", "type": "child<usb-host>"}"""))}}]""",
            ("qom-list", "/machine/peripheral/xhci") => """[{"name": "xhci.0", "type": "child<usb-bus>"}]""",
            ("qom-get", "/machine/peripheral/xhci") => "15",
            ("qom-get", _) => "true",
            _ => "{}",
        };
}
