using System.Net.Sockets;
using System.Text;
using System.Text.Json;
using Hotplugger.Config;
using Hotplugger.Linux;
using Hotplugger.Vms;
using Hotplugger.Vms.Qmp;
using Microsoft.Extensions.Time.Testing;

namespace Hotplugger.Tests.Vms;

public sealed class QmpConnectionTests : IDisposable
{
    private readonly GeneratedHost _host = new();
    private readonly FakeTimeProvider _time = new();
    private readonly List<string?> _events = [];
    private readonly TaskCompletionSource _changed = new();

    private string Path => $"{_host.Root}/qmp";

    public void Dispose() => _host.Dispose();

    [Theory]
    [InlineData("")]
    [InlineData(",pretty=on")]
    public async Task Replies_find_their_commands_among_events(string options)
    {
        using var qemu = new RealQemu(Path, options: options);
        using var qmp = await ConnectAsync();

        var replies = await Task.WhenAll(
            "stop query-status query-qmp-schema nonsense cont"
                .Split(' ')
                .Select(command => qmp.ExecuteAsync(command, null, default))
        );

        Assert.Equal("paused", replies[1].Value.Member("status").Text());
        Assert.True(replies[2].Value.GetArrayLength() > 500);
        Assert.Equal("CommandNotFound", replies[3].ErrorClass);
        Assert.Equal(["STOP", "RESUME"], _events);
    }

    [Fact]
    public async Task A_descriptor_reaches_QEMU()
    {
        using var qemu = new RealQemu(Path);
        using var qmp = await ConnectAsync();
        using var file = File.OpenHandle(_host.Write("node", ""));

        Assert.NotNull((await qmp.ExecuteAsync("add-fd", null, default)).Error);
        Assert.Equal(
            7,
            (await qmp.ExecuteAsync("add-fd", new() { ["fdset-id"] = 7 }, file, default))
                .Value.Member("fdset-id")
                .Number()
        );
    }

    [Fact]
    public async Task After_a_time_out_nothing_is_sent_until_the_late_reply_has_come()
    {
        using var qemu = new RealQemu(Path);
        using var qmp = await ConnectAsync();
        qemu.Signal("STOP");

        var late = qmp.ExecuteAsync("stop", null, default);
        _time.Advance(QmpConnection.ReplyLimit);
        await Assert.ThrowsAsync<TimeoutException>(() => late);
        await Assert.ThrowsAsync<TimeoutException>(() => qmp.ExecuteAsync("cont", null, default));

        qemu.Signal("CONT");
        await _changed.Task.WaitAsync(TimeSpan.FromSeconds(60));
        Assert.Equal("paused", (await qmp.ExecuteAsync("query-status", null, default)).Value.Member("status").Text());
    }

    [Fact]
    public async Task A_killed_QEMU_ends_the_call_that_waits_for_it()
    {
        using var qemu = new RealQemu(Path);
        using var qmp = await ConnectAsync();
        qemu.Signal("STOP");
        var call = qmp.ExecuteAsync("query-status", null, default);

        qemu.Kill();

        await Assert.ThrowsAsync<IOException>(() => call);
    }

    [Fact]
    public void A_stream_gives_the_same_messages_wherever_it_is_cut()
    {
        string[] messages = ["{\"a\": \"}\\\"{\\\\\"}", "{\r\n \"b\": [{}, {\"c\": \"ü\"}]\r\n}", "{}"];
        byte[] stream = Encoding.UTF8.GetBytes(string.Join("\r\n", messages));
        for (int size = 1; size <= stream.Length; size++)
        {
            var (framer, found) = (new QmpFramer(), new List<JsonElement>());
            foreach (byte[] chunk in stream.Chunk(size))
            {
                framer.Feed(chunk, found.Add);
            }

            Assert.Equal(messages, found.Select(message => message.GetRawText()));
        }
    }

    [Theory]
    [InlineData("QEMU 7.2 monitor")]
    [InlineData("{\"a\": nothing}")]
    [InlineData("{\"event\": \"\\ud800\"}")]
    public void What_is_not_QMP_is_garbage(string text) =>
        Assert.Throws<GarbageException>(() => new QmpFramer().Feed(Encoding.UTF8.GetBytes(text), _ => { }));

    private async Task<QmpConnection> ConnectAsync()
    {
        var socket = UnixSockets.Connect(Path, out _);
        for (int tries = 0; socket is null && tries < 6000; tries++)
        {
            await Task.Delay(10);
            socket = UnixSockets.Connect(Path, out _);
        }

        var qmp = new QmpConnection(
            Assert.IsType<Socket>(socket),
            _time,
            message => _events.Add(message.Member("event").Text()),
            () => _changed.TrySetResult()
        );
        await qmp.NegotiateAsync(default);
        return qmp;
    }
}
