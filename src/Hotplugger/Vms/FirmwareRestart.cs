using Hotplugger.Usb;

namespace Hotplugger.Vms;

/// <summary>The calls that a restart makes on one VM. They throw as its connection does.</summary>
internal interface IRestartable
{
    /// <summary>Asks anew whether it is the same process, and runs or is paused by us as given.</summary>
    Task<bool> IsAsWeLeftItAsync(bool isPaused);

    Task PauseAsync();

    Task ResumeAsync();

    Task ResetAsync();

    /// <summary>
    /// Gives eight bytes of the guest's physical memory for each address. They lie within 1 MiB, so that one read can do:
    /// under AppArmor, libvirt rebuilds the domain's profile for each.
    /// </summary>
    Task<long[]> ReadWordsAsync(long[] addresses);
}

/// <summary>
/// Leaves a guest paused at the start of its firmware, unless anything has happened since its start was judged.
/// SeaBIOS begins by mapping empty memory over itself and copying itself into that. A reset does not undo the mapping,
/// so one that comes before the copy is whole hangs the VM.
/// </summary>
internal sealed class FirmwareRestart(IRestartable guest, TimeProvider time)
{
    private const int Tries = 40;

    /// <summary>SeaBIOS sets the vector of its disk service soon after the copy.</summary>
    private const long DiskVector = 0x48;

    /// <summary>From the firmware's place below 1 MiB to the original below 4 GiB.</summary>
    private const long ToOriginal = 0xfff00000;

    /// <summary>One word in the part that is mapped over first, and the last word to be copied.</summary>
    private static readonly long[] Witnesses = [0xe8000, 0xffff8];

    private static readonly TimeSpan RunBetweenTries = TimeSpan.FromMilliseconds(50);

    /// <summary>Whoever has come between owns the VM's state, so it is not ours to resume.</summary>
    public static Refusal Overtaken { get; } =
        new(RefusalKind.Failed, "someone has paused, resumed or reverted it meanwhile");

    /// <summary>After a refusal other than <see cref="Overtaken"/>, the guest may be left paused.</summary>
    /// <param name="mayRunFor">How much longer the guest may run before a reset is no longer safe.</param>
    public async Task<Refusal?> RunAsync(TimeSpan mayRunFor, CancellationToken stop)
    {
        long runningSince = time.GetTimestamp();
        for (int attempt = 0; attempt < Tries; attempt++)
        {
            if (!await guest.IsAsWeLeftItAsync(isPaused: false))
            {
                return Overtaken;
            }

            await guest.PauseAsync();
            mayRunFor -= time.GetElapsedTime(runningSince);
            if (mayRunFor < TimeSpan.Zero)
            {
                return new Refusal(RefusalKind.Failed, "it may have run for too long by the time it was paused");
            }

            bool isCopying = await IsCopyingAsync();
            if (!await guest.IsAsWeLeftItAsync(isPaused: true))
            {
                return Overtaken;
            }

            if (!isCopying)
            {
                await guest.ResetAsync();
                return null;
            }

            runningSince = time.GetTimestamp();
            await guest.ResumeAsync();
            await Task.Delay(RunBetweenTries, stop);
        }

        return new Refusal(RefusalKind.Failed, "a reset might hang its firmware");
    }

    private async Task<bool> IsCopyingAsync()
    {
        long[] words = await guest.ReadWordsAsync([DiskVector, .. Witnesses]);
        if (words[0] != 0)
        {
            return false;
        }

        long[] copies = words[1..];
        long[] emptyPlaces = [.. Witnesses.Where((_, index) => copies[index] == 0)];
        if (emptyPlaces.Length == 0)
        {
            return false;
        }

        long[] originals = await guest.ReadWordsAsync([.. emptyPlaces.Select(address => address + ToOriginal)]);
        return originals.Any(word => word != 0);
    }
}
