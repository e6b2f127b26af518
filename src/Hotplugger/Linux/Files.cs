using System.Runtime.InteropServices;
using System.Text;
using Microsoft.Win32.SafeHandles;
using static Tmds.Linux.LibC;

namespace Hotplugger.Linux;

/// <summary>The kernel's own numbers, from the top of a file's mode.</summary>
internal enum FileKind
{
    CharacterDevice = 2,
    Folder = 4,
    BlockDevice = 6,
    Regular = 8,
    Link = 10,
    Socket = 12,
}

internal readonly record struct FileStatus(
    (uint, uint) Device,
    ulong Inode,
    uint Owner,
    uint Group,
    UnixFileMode Mode,
    FileKind Kind,
    uint Links
)
{
    /// <summary>Of a device node, the major and minor number of the device that it stands for.</summary>
    public (uint Major, uint Minor) Node { get; init; }

    public bool IsSameFileAs(FileStatus? other) => (Device, Inode) == (other?.Device, other?.Inode);
}

/// <summary>
/// File calls that return errno. In sysfs and /proc a file that vanishes is routine, and the
/// framework's own calls would throw, take advisory locks and lack flags such as O_EXCL on devices.
/// </summary>
internal static unsafe class Files
{
    private const int PathMax = 4096;

    public static SafeFileHandle? Open(string path, int flags, out int error)
    {
        fixed (byte* name = Terminated(path))
        {
            int fd = open(name, flags | O_CLOEXEC);
            error = fd < 0 ? errno : 0;
            return fd < 0 ? null : new SafeFileHandle(fd, ownsHandle: true);
        }
    }

    public static byte[]? Read(string path, out int error)
    {
        using var file = Open(path, O_RDONLY | O_NONBLOCK, out error);
        if (file is null)
        {
            return null;
        }

        const int ChunkSize = 4096;
        byte* chunk = stackalloc byte[ChunkSize];
        using var content = new MemoryStream();
        while (true)
        {
            int count = (int)read(file.Number(), chunk, ChunkSize);
            if (count == 0)
            {
                return content.ToArray();
            }

            if (count > 0)
            {
                content.Write(new ReadOnlySpan<byte>(chunk, count));
            }
            else if (errno != EINTR)
            {
                break;
            }
        }
        error = errno;
        return null;
    }

    /// <summary>The file's text without trailing white space, or null if it cannot be read.</summary>
    public static string? ReadText(string path) => ReadText(path, out _);

    public static string? ReadText(string path, out int error) =>
        Read(path, out error) is { } bytes ? Encoding.UTF8.GetString(bytes).TrimEnd() : null;

    /// <summary>The start of a file in a folder that another account controls. Null unless it is that account's plain file.</summary>
    public static string? ReadStartOfOwned(string path, uint owner)
    {
        const int Limit = 64 * 1024;

        // Opened in this way, a link to a device or a pipe has no effect.
        using var found = Open(path, O_PATH, out _);
        if (found is null || Status(PathOf(found)) is not { Kind: FileKind.Regular } status || status.Owner != owner)
        {
            return null;
        }

        using var file = Open(PathOf(found), O_RDONLY | O_NONBLOCK, out _);
        byte[] start = new byte[Limit];
        fixed (byte* buffer = start)
        {
            int count = file is null ? -1 : (int)read(file.Number(), buffer, Limit);
            return count < 0 ? null : Encoding.UTF8.GetString(start, 0, count).TrimEnd();
        }
    }

    /// <summary>A table of /proc, split into lines and words.</summary>
    public static IEnumerable<string[]> ReadRows(string path)
    {
        string[] lines = (ReadText(path) ?? "").Split('\n');
        return lines.Select(line => line.Split([' ', '\t'], StringSplitOptions.RemoveEmptyEntries));
    }

    /// <summary>Writes to a file that exists, in one call as sysfs requires. Returns errno, or 0.</summary>
    public static int Write(string path, string text)
    {
        using var file = Open(path, O_WRONLY, out int error);
        if (file is null)
        {
            return error;
        }

        byte[] bytes = Encoding.UTF8.GetBytes(text);
        fixed (byte* start = bytes)
        {
            return write(file.Number(), start, bytes.Length) < 0 ? errno : 0;
        }
    }

    /// <summary>Follows links. Null if nothing is there.</summary>
    public static FileStatus? Status(string path) => Status(path, flags: 0);

    /// <summary>Of a link, the link's own.</summary>
    public static FileStatus? OwnStatus(string path) => Status(path, AT_SYMLINK_NOFOLLOW);

    /// <summary>A path that leads to this very file for as long as it is open.</summary>
    public static string PathOf(SafeHandle file) => $"/proc/self/fd/{file.Number()}";

    public static string? LinkTarget(string path)
    {
        byte* target = stackalloc byte[PathMax];
        fixed (byte* name = Terminated(path))
        {
            int length = (int)readlink(name, target, PathMax);
            return length < 0 ? null : Encoding.UTF8.GetString(target, length);
        }
    }

    /// <summary>The last part of a link's target: how sysfs names a driver, a peer or a master.</summary>
    public static string? LinkName(string path) => Path.GetFileName(LinkTarget(path));

    public static string? RealPath(string path)
    {
        byte* resolved = stackalloc byte[PathMax];
        return Marshal.PtrToStringUTF8((nint)Native.realpath(path, resolved));
    }

    /// <summary>The names in a folder; none if it is missing or closed to us.</summary>
    public static string[] Names(string folder) => Names(folder, onlyFolders: false);

    public static IEnumerable<string> Paths(string folder) => Names(folder).Select(name => $"{folder}/{name}");

    /// <summary>Links are left out, so that a walk through sysfs ends.</summary>
    public static string[] Subfolders(string folder) => Names(folder, onlyFolders: true);

    public static void CopyOwnership(SafeFileHandle file, FileStatus from)
    {
        if (fchown(file.Number(), from.Owner, from.Group) != 0)
        {
            throw new IOException($"cannot keep the file's owner: {Describe(errno)}");
        }

        File.SetUnixFileMode(file, from.Mode);
    }

    public static bool IsWritable(string path)
    {
        fixed (byte* name = Terminated(path))
        {
            return access(name, W_OK) == 0;
        }
    }

    public static string Describe(int error) => Marshal.GetPInvokeErrorMessage(error);

    public static int Number(this SafeHandle handle) => (int)handle.DangerousGetHandle();

    private static string[] Names(string folder, bool onlyFolders)
    {
        nint listing = Native.opendir(folder);
        if (listing == 0)
        {
            return [];
        }

        var names = new List<string>();
        for (var entry = Native.readdir(listing); entry is not null; entry = Native.readdir(listing))
        {
            bool isWanted = !onlyFolders || (FileKind)entry->Type == FileKind.Folder;
            if (isWanted && Marshal.PtrToStringUTF8((nint)(&entry->NameStart)) is { } name and not ("." or ".."))
            {
                names.Add(name);
            }
        }

        _ = Native.closedir(listing);
        return [.. names];
    }

    private static FileStatus? Status(string path, int flags)
    {
        const uint BasicFields = 0x7ff;
        Tmds.Linux.statx status;
        if (Native.statx(AT_FDCWD, path, flags, BasicFields, &status) != 0)
        {
            return null;
        }

        var device = (status.stx_dev_major, status.stx_dev_minor);
        var mode = (UnixFileMode)(status.stx_mode & 0xfff);
        var kind = (FileKind)(status.stx_mode >> 12);
        return new FileStatus(device, status.stx_ino, status.stx_uid, status.stx_gid, mode, kind, status.stx_nlink)
        {
            Node = (status.stx_rdev_major, status.stx_rdev_minor),
        };
    }

    private static byte[] Terminated(string path) => Encoding.UTF8.GetBytes(path + '\0');
}
