using System.Globalization;
using System.Text.Json.Nodes;
using Hotplugger.Config;
using Hotplugger.Usb;

namespace Hotplugger.Vms.Qmp;

/// <summary>A restart through QMP. The connection ends with the process, so it is the same throughout.</summary>
internal sealed class QemuRestart(QmpConnection qmp, CancellationToken stop) : IRestartable
{
    public async Task<Refusal?> RunAsync(TimeSpan mayRunFor)
    {
        try
        {
            return await new FirmwareRestart(this, TimeProvider.System).RunAsync(mayRunFor, stop);
        }
        catch (InvalidDataException e)
        {
            return new Refusal(RefusalKind.Later, $"QEMU says: {e.Message}");
        }
    }

    public async Task<bool> IsAsWeLeftItAsync(bool isPaused)
    {
        var reply = await qmp.ExecuteAsync("query-status", null, stop);
        return reply.Value.Member("status").Text() == (isPaused ? "paused" : "running");
    }

    public Task PauseAsync() => ExecuteAsync("stop");

    public Task ResumeAsync() => ExecuteAsync("cont");

    public Task ResetAsync() => ExecuteAsync("system_reset");

    public async Task<long[]> ReadWordsAsync(long[] addresses)
    {
        var words = new List<long>();
        foreach (long address in addresses)
        {
            words.Add(await ReadWordAsync(address));
        }

        return [.. words];
    }

    private async Task<long> ReadWordAsync(long address)
    {
        // The answer is "ADDRESS: 0xWORD". A guest that is no PC may have no memory there, and has no SeaBIOS.
        string? answer = await ExecuteAsync("human-monitor-command", new() { ["command-line"] = $"xp /1gx {address}" });
        string digits = $"{answer}".Split("0x")[^1];
        return long.TryParse(digits, NumberStyles.HexNumber, provider: null, out long word) ? word : 0;
    }

    private async Task<string?> ExecuteAsync(string command, JsonObject? arguments = null)
    {
        var reply = await qmp.ExecuteAsync(command, arguments, stop);
        return reply.Error is { } error ? throw new InvalidDataException(error) : reply.Value.Text();
    }
}
