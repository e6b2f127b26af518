using System.Runtime.InteropServices;

namespace Hotplugger.Linux;

/// <summary>The libc calls that Tmds.LibC does not bind.</summary>
internal static unsafe partial class Native
{
    private const string Library = "libc.so.6";

    [LibraryImport(Library, SetLastError = true)]
    public static partial int inotify_init1(int flags);

    [LibraryImport(Library, SetLastError = true, StringMarshalling = StringMarshalling.Utf8)]
    public static partial int inotify_add_watch(int fd, string path, uint mask);

    [LibraryImport(Library)]
    public static partial int inotify_rm_watch(int fd, int watch);

    [LibraryImport(Library, SetLastError = true, StringMarshalling = StringMarshalling.Utf8)]
    public static partial int statx(int folder, string path, int flags, uint mask, Tmds.Linux.statx* result);

    [LibraryImport(Library, StringMarshalling = StringMarshalling.Utf8)]
    public static partial byte* realpath(string path, byte* resolved);

    [LibraryImport(Library, StringMarshalling = StringMarshalling.Utf8)]
    public static partial nint opendir(string path);

    [LibraryImport(Library)]
    public static partial FolderEntry* readdir(nint listing);

    [LibraryImport(Library)]
    public static partial int closedir(nint listing);

    [LibraryImport(Library, StringMarshalling = StringMarshalling.Utf8)]
    public static partial int getpwnam_r(string name, Account* entry, byte* buffer, nuint size, out nint found);

    [LibraryImport(Library, StringMarshalling = StringMarshalling.Utf8)]
    public static partial int getgrnam_r(string name, Account* entry, byte* buffer, nuint size, out nint found);

    [LibraryImport(Library)]
    public static partial int getpwuid_r(uint user, Account* entry, byte* buffer, nuint size, out nint found);

    [LibraryImport(Library, StringMarshalling = StringMarshalling.Utf8)]
    public static partial int statvfs(string path, Tmds.Linux.statvfs* result);

    [LibraryImport(Library, StringMarshalling = StringMarshalling.Utf8)]
    public static partial int fnmatch(string pattern, string text, int flags);

    [LibraryImport(Library, StringMarshalling = StringMarshalling.Utf8)]
    public static partial nint setlocale(int category, string name);

    [LibraryImport(Library)]
    public static partial nint signal(int number, nint handler);

    [LibraryImport(Library)]
    public static partial nint syscall(nint number, nint first, nint second, nint third);

    [LibraryImport(Library, StringMarshalling = StringMarshalling.Utf8)]
    public static partial nint getxattr(string path, string name, byte* value, nuint size);

    [LibraryImport(Library, SetLastError = true, StringMarshalling = StringMarshalling.Utf8)]
    public static partial int setxattr(string path, string name, byte* value, nuint size, int flags);

    [LibraryImport(Library)]
    public static partial int prctl(int option, nuint first, nuint second, nuint third, nuint fourth);

    [LibraryImport(Library)]
    public static partial int eventfd(uint start, int flags);

    [LibraryImport(Library)]
    public static partial int syncfs(int fd);

    [LibraryImport(Library)]
    public static partial void sync();

    /// <summary><c>struct dirent</c> on a 64-bit host.</summary>
    [StructLayout(LayoutKind.Explicit)]
    public struct FolderEntry
    {
        [FieldOffset(18)]
        public byte Type;

        [FieldOffset(19)]
        public byte NameStart;
    }

    /// <summary>Fits <c>struct passwd</c> and <c>struct group</c>: in both, the id follows two pointers.</summary>
    [StructLayout(LayoutKind.Explicit, Size = 48)]
    public struct Account
    {
        [FieldOffset(0)]
        public nint Name;

        [FieldOffset(16)]
        public uint Id;

        /// <summary>Only a user has one.</summary>
        [FieldOffset(32)]
        public nint Home;
    }
}
