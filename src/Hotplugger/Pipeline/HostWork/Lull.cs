using Hotplugger.Pipeline.Ports;
using Hotplugger.Usb;
using Hotplugger.Usb.Drivers;

namespace Hotplugger.Pipeline.HostWork;

/// <summary>
/// Tells when a guest has paused its transfers to a disk, by the kernel's count of them. An idle guest still asks a
/// removable disk for its medium every second or two, which takes a few.
/// </summary>
internal static class Lull
{
    private const int MostPolls = 2;
    private const int MostTransfersOfPoll = 32;

    private static readonly TimeSpan Limit = TimeSpan.FromSeconds(10);
    private static readonly TimeSpan Length = TimeSpan.FromSeconds(1.5);
    private static readonly TimeSpan Interval = TimeSpan.FromMilliseconds(100);

    /// <summary>Waits until all of them pause at once. Returns one that is still busy when the time is up.</summary>
    public static async Task<UsbDevice?> AwaitAsync(IReadOnlyList<UsbDevice> disks, IUsbHost host, TimeProvider time)
    {
        var deadline = time.Now() + Limit;
        var counts = disks.ToDictionary(disk => disk, _ => new List<(TimeSpan, long)>());
        while (true)
        {
            foreach (var disk in disks)
            {
                counts[disk].Add((time.Now(), host.CountTransfers(disk)));
            }

            var busy = disks.FirstOrDefault(disk => !HasCome(counts[disk]));
            if (busy is null || time.Now() >= deadline)
            {
                return busy;
            }

            await Task.Delay(Interval, time);
        }
    }

    public static string Complaint(UsbDevice disk, Ledger ledger)
    {
        string vm = ledger.At(disk.Port)?.Device?.Status?.Vm ?? "its VM";
        return $"{disk.Name} on {ledger.Scene.Topology.NameOf(disk.Port)} is a disk, and {vm} has not paused its transfers in {Limit.TotalSeconds} s, "
            + "so nothing was changed; unmount it there, or add --force";
    }

    private static bool HasCome(List<(TimeSpan At, long Count)> samples)
    {
        int first = samples.FindLastIndex(sample => sample.At <= samples[^1].At - Length);
        if (first < 0)
        {
            return false;
        }

        List<long> transfers =
        [
            .. samples[first..].Zip(samples[(first + 1)..], (before, after) => after.Count - before.Count),
        ];
        var active = transfers.FindAll(count => count > 0);
        return transfers[^1] <= 0
            && active.Count <= MostPolls
            && active.TrueForAll(count => count <= MostTransfersOfPoll);
    }
}
