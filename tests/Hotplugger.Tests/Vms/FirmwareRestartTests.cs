using Hotplugger.Usb;
using Hotplugger.Vms;
using Microsoft.Extensions.Time.Testing;

namespace Hotplugger.Tests.Vms;

/// <summary>A real QEMU cannot be made to stop at a chosen instruction, so the memory is as SeaBIOS was seen to leave it.</summary>
public sealed class FirmwareRestartTests
{
    private static readonly long[] Original = [0xfffe8000, 0xfffffff8];
    private static readonly long[] Copy = [0xe8000, 0xffff8];

    [Fact]
    public async Task A_guest_whose_firmware_is_half_copied_runs_on_until_the_copy_is_whole()
    {
        var guest = new Guest([.. Original], [.. Original, Copy[0]], [.. Original, .. Copy]);

        Assert.Null(await guest.RestartAsync());
        Assert.Equal("stop cont stop cont stop reset", guest.Commands);
    }

    [Fact]
    public async Task A_firmware_that_makes_no_copy_is_reset_at_once_however_long_its_memory_takes_to_read()
    {
        var guest = new Guest(Array.Empty<long>()) { ReadTime = TimeSpan.FromSeconds(10) };

        Assert.Null(await guest.RestartAsync());
        Assert.Equal("stop reset", guest.Commands);
    }

    [Theory]
    [InlineData(0, "")]
    [InlineData(1, "stop")]
    public async Task A_guest_that_someone_else_has_changed_is_neither_reset_nor_resumed(
        int commandsBefore,
        string commands
    )
    {
        var guest = new Guest(Array.Empty<long>()) { IsRevertedAfter = commandsBefore };

        Assert.Equal(FirmwareRestart.Overtaken, await guest.RestartAsync());
        Assert.Equal(commands, guest.Commands);
    }

    [Fact]
    public async Task A_guest_that_has_run_on_while_its_pause_was_awaited_is_not_reset()
    {
        var guest = new Guest(Array.Empty<long>()) { PauseTime = TimeSpan.FromSeconds(3) };

        Assert.Contains("too long", (await guest.RestartAsync())?.Reason);
        Assert.Equal("stop", guest.Commands);
    }

    /// <param name="moments">For each pause, the addresses of the words that are not zero.</param>
    private sealed class Guest(params long[][] moments) : IRestartable
    {
        private readonly FakeTimeProvider _time = new();
        private readonly List<string> _commands = [];

        public TimeSpan PauseTime { get; init; }

        public TimeSpan ReadTime { get; init; }

        public int IsRevertedAfter { get; init; } = int.MaxValue;

        public string Commands => string.Join(' ', _commands);

        public Task<Refusal?> RestartAsync() =>
            new FirmwareRestart(this, _time).RunAsync(TimeSpan.FromSeconds(2), default);

        public Task<bool> IsAsWeLeftItAsync(bool isPaused) => Task.FromResult(_commands.Count < IsRevertedAfter);

        public Task PauseAsync()
        {
            _time.Advance(PauseTime);
            return Record("stop");
        }

        public Task ResumeAsync() => Record("cont");

        public Task ResetAsync() => Record("reset");

        public Task<long[]> ReadWordsAsync(long[] addresses)
        {
            Assert.InRange(addresses.Max() - addresses.Min(), 0, 1024 * 1024);
            _time.Advance(ReadTime);
            long[] memory = moments[_commands.Count(command => command == "cont")];
            long[] words = [.. addresses.Select(address => memory.Contains(address) ? 1L : 0L)];
            return Task.FromResult(words);
        }

        private Task Record(string command)
        {
            _commands.Add(command);
            return Task.CompletedTask;
        }
    }
}
