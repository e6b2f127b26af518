using Hotplugger.Usb;

namespace Hotplugger.Vms;

/// <summary>
/// Pauses a guest at a moment at which a reset is safe. SeaBIOS begins by mapping empty memory over itself and copying
/// itself into that. A reset does not undo the mapping, so one that comes before the copy is whole hangs the VM.
/// </summary>
/// <param name="readWords">
/// Gives eight bytes of the guest's physical memory for each address. They lie within 1 MiB, so that one read can do:
/// under AppArmor, libvirt rebuilds the domain's profile for each.
/// </param>
internal sealed class FirmwarePause(Func<Task> pause, Func<Task> resume, Func<long[], Task<long[]>> readWords)
{
    private const int Tries = 40;

    /// <summary>SeaBIOS sets the vector of its disk service soon after the copy.</summary>
    private const long DiskVector = 0x48;

    /// <summary>From the firmware's place below 1 MiB to the original below 4 GiB.</summary>
    private const long ToOriginal = 0xfff00000;

    /// <summary>One word in the part that is mapped over first, and the last word to be copied.</summary>
    private static readonly long[] Witnesses = [0xe8000, 0xffff8];

    private static readonly TimeSpan RunBetweenTries = TimeSpan.FromMilliseconds(50);

    public static Refusal NoSafeMoment { get; } = new(RefusalKind.Failed, "a reset might hang its firmware");

    /// <summary>False, with the guest running, if no such moment came.</summary>
    public async Task<bool> TryAsync(CancellationToken stop)
    {
        for (int attempt = 0; attempt < Tries; attempt++)
        {
            await pause();
            if (!await IsCopyingAsync())
            {
                return true;
            }

            await resume();
            await Task.Delay(RunBetweenTries, stop);
        }

        return false;
    }

    private async Task<bool> IsCopyingAsync()
    {
        long[] words = await readWords([DiskVector, .. Witnesses]);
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

        long[] originals = await readWords([.. emptyPlaces.Select(address => address + ToOriginal)]);
        return originals.Any(word => word != 0);
    }
}
