using System.Globalization;
using Tmds.Linux;

namespace Hotplugger.Linux;

/// <summary>
/// The executable's mappings that are plain copies of its file. The loader has written to another before it
/// protected it, and that would be lost.
/// </summary>
internal sealed unsafe class OwnCode
{
    private readonly List<Mapping> _mappings = Find();

    /// <summary>The pages stay in the page cache until the kernel needs the room, and each comes back when it is next used.</summary>
    public void Unmap()
    {
        foreach (var mapping in _mappings)
        {
            _ = LibC.madvise((void*)mapping.Start, (size_t)(mapping.End - mapping.Start), LibC.MADV_DONTNEED);
        }
    }

    private static List<Mapping> Find()
    {
        string ownInode = $"{Files.Status("/proc/self/exe")?.Inode}";
        var found = new List<Mapping>();
        Mapping? candidate = null;
        foreach (string[] row in Files.ReadRows("/proc/self/smaps"))
        {
            // A mapping's first row is "START-END RIGHTS OFFSET DEVICE INODE PATH". Rows about it follow.
            if (row is [var range, var rights, _, _, var inode, ..] && range.Split('-') is [var start, var end])
            {
                bool isReadOnly = rights is "r-xp" or "r--p";
                candidate = isReadOnly && inode == ownInode ? new Mapping(FromHex(start), FromHex(end)) : null;
            }
            else if (candidate is not null && row is ["Anonymous:", "0", ..])
            {
                found.Add(candidate);
            }
        }

        return found;
    }

    private static ulong FromHex(string text) => ulong.Parse(text, NumberStyles.HexNumber);

    private sealed record Mapping(ulong Start, ulong End);
}
