using System.Runtime.InteropServices;

namespace Hotplugger.Linux;

/// <summary>A file's POSIX access list, in the form in which the kernel keeps it.</summary>
internal static unsafe class AccessList
{
    private const string Attribute = "system.posix_acl_access";
    private const uint Version = 2;
    private const uint NoId = uint.MaxValue;
    private const ushort ReadWrite = 6;
    private const int MaxSize = 4096;

    /// <summary>The kernel wants the entries in this order.</summary>
    private enum Tag : ushort
    {
        Owner = 0x01,
        User = 0x02,
        OwningGroup = 0x04,
        Group = 0x08,
        Mask = 0x10,
        Others = 0x20,
    }

    public static bool IsOn(string path) => Native.getxattr(path, Attribute, null, 0) > 0;

    public static bool Names(string path, uint user) => Read(path).Exists(entry => entry.IsOf(user));

    /// <summary>Lets the user read and write, and leaves the rights of all others as they are. Returns errno, or 0.</summary>
    public static int Add(string path, uint user)
    {
        var entries = WithoutMask(Read(path));
        entries.Add(new Entry(Tag.User, ReadWrite, user));
        return Write(path, entries);
    }

    public static void Remove(string path, uint user)
    {
        var entries = WithoutMask(Read(path));
        if (entries.RemoveAll(entry => entry.IsOf(user)) > 0)
        {
            Write(path, entries);
        }
    }

    /// <summary>A file that has no list passes that on too, so that none is left from the folder's default.</summary>
    public static void Copy(string from, string to)
    {
        if (Set(to, Read(from)) is not 0 and var error && IsOn(from))
        {
            throw new IOException($"cannot keep the file's access list: {Files.Describe(error)}");
        }
    }

    /// <summary>The same rights, with the mask applied to the entries that it limits.</summary>
    private static List<Entry> WithoutMask(List<Entry> entries)
    {
        int at = entries.FindIndex(entry => entry.Tag == Tag.Mask);
        if (at < 0)
        {
            return entries;
        }

        ushort mask = entries[at].Rights;
        entries.RemoveAt(at);
        return entries.ConvertAll(entry =>
            entry.IsMasked ? entry with { Rights = (ushort)(entry.Rights & mask) } : entry
        );
    }

    /// <summary>For a file that has no list, the one that its mode amounts to.</summary>
    private static List<Entry> Read(string path)
    {
        byte* buffer = stackalloc byte[MaxSize];
        int size = (int)Native.getxattr(path, Attribute, buffer, MaxSize);
        if (size > sizeof(uint))
        {
            var entries = new ReadOnlySpan<byte>(buffer, size)[sizeof(uint)..];
            return [.. MemoryMarshal.Cast<byte, Entry>(entries)];
        }

        int mode = (int)(Files.Status(path)?.Mode ?? UnixFileMode.None);
        Entry FromMode(Tag tag, int shift) => new(tag, (ushort)((mode >> shift) & 7), NoId);

        return [FromMode(Tag.Owner, 6), FromMode(Tag.OwningGroup, 3), FromMode(Tag.Others, 0)];
    }

    /// <summary>The kernel turns a list that names nobody back into a plain mode.</summary>
    private static int Write(string path, List<Entry> entries)
    {
        if (entries.Exists(entry => entry.Tag is Tag.User or Tag.Group))
        {
            int mask = entries.Where(entry => entry.IsMasked).Aggregate(0, (all, entry) => all | entry.Rights);
            entries.Add(new Entry(Tag.Mask, (ushort)mask, NoId));
        }

        return Set(path, entries);
    }

    private static int Set(string path, List<Entry> entries)
    {
        Entry[] sorted = [.. entries.OrderBy(entry => entry.Tag).ThenBy(entry => entry.Id)];
        byte[] value = [.. BitConverter.GetBytes(Version), .. MemoryMarshal.AsBytes(sorted.AsSpan())];
        fixed (byte* start = value)
        {
            bool isSet = Native.setxattr(path, Attribute, start, (nuint)value.Length, flags: 0) == 0;
            return isSet ? 0 : Marshal.GetLastPInvokeError();
        }
    }

    /// <summary>Little-endian, as both of our processors are.</summary>
    private readonly record struct Entry(Tag Tag, ushort Rights, uint Id)
    {
        public bool IsMasked => Tag is Tag.User or Tag.OwningGroup or Tag.Group;

        public bool IsOf(uint user) => Tag == Tag.User && Id == user;
    }
}
