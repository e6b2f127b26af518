using Hotplugger.Vms;

namespace Hotplugger.Tests.Vms;

/// <summary>A real QEMU cannot be made to stop at a chosen instruction, so the memory is as SeaBIOS was seen to leave it.</summary>
public sealed class FirmwarePauseTests
{
    private static readonly long[] Original = [0xfffe8000, 0xfffffff8];
    private static readonly long[] Copy = [0xe8000, 0xffff8];

    private readonly List<string> _commands = [];

    [Fact]
    public async Task A_guest_whose_firmware_is_half_copied_runs_on_until_the_copy_is_whole()
    {
        Assert.True(await PauseAsync([.. Original], [.. Original, Copy[0]], [.. Original, .. Copy]));
        Assert.Equal("stop cont stop cont stop", string.Join(' ', _commands));
    }

    [Fact]
    public async Task A_firmware_that_makes_no_copy_is_paused_at_once()
    {
        Assert.True(
            await PauseAsync([
                [],
            ])
        );
        Assert.Equal(["stop"], _commands);
    }

    /// <param name="moments">For each pause, the addresses of the words that are not zero.</param>
    private Task<bool> PauseAsync(params long[][] moments)
    {
        var pause = new FirmwarePause(() => Record("stop"), () => Record("cont"), ReadWords);
        return pause.TryAsync(default);

        Task Record(string command)
        {
            _commands.Add(command);
            return Task.CompletedTask;
        }

        Task<long[]> ReadWords(long[] addresses)
        {
            Assert.InRange(addresses.Max() - addresses.Min(), 0, 1024 * 1024);
            long[] memory = moments[_commands.Count(command => command == "cont")];
            long[] words = [.. addresses.Select(address => memory.Contains(address) ? 1L : 0L)];
            return Task.FromResult(words);
        }
    }
}
