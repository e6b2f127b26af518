using static Tmds.Linux.LibC;

namespace Hotplugger.Linux;

/// <summary>Replaces a file in one step, so that no reader and no crash sees half of it.</summary>
internal static class FileSwap
{
    public const UnixFileMode OwnerOnly = UnixFileMode.UserRead | UnixFileMode.UserWrite;

    /// <summary>A new file that has not been put in place by then was left by a writer that died.</summary>
    private static readonly TimeSpan LongestWrite = TimeSpan.FromSeconds(10);

    /// <summary>For a file that only this process writes.</summary>
    public static void Write(string path, byte[] content, UnixFileMode mode = OwnerOnly)
    {
        File.Delete(NextOf(path));
        using var next = Create(path);
        File.SetUnixFileMode(next.SafeFileHandle, mode);
        PutInPlace(next, content, path);
    }

    /// <summary>
    /// For a user's file. It keeps its owner, its rights and any link that leads to it. False if it is no longer as
    /// expected. The new file is the lock between writers, so only one who may write the folder can hold it.
    /// </summary>
    public static bool TryReplace(string path, byte[] expected, byte[] content)
    {
        path = Files.RealPath(path) ?? path;
        using var next = CreateWhenFree(path);
        try
        {
            if (Files.Status(path) is not { } old || !File.ReadAllBytes(path).SequenceEqual(expected))
            {
                File.Delete(next.Name);
                return false;
            }

            Files.CopyOwnership(next.SafeFileHandle, old);
            AccessList.Copy(path, Files.PathOf(next.SafeFileHandle));
            PutInPlace(next, content, path);
            return true;
        }
        catch
        {
            File.Delete(next.Name);
            throw;
        }
    }

    private static string NextOf(string path) => $"{path}.hotplugger-new";

    private static FileStream Create(string path) =>
        new(
            NextOf(path),
            new FileStreamOptions
            {
                Mode = FileMode.CreateNew,
                Access = FileAccess.Write,
                UnixCreateMode = OwnerOnly,
                BufferSize = 0,
            }
        );

    private static FileStream CreateWhenFree(string path)
    {
        while (true)
        {
            try
            {
                return Create(path);
            }
            catch (IOException e) when (e.HResult == EEXIST)
            {
                var other = new FileInfo(NextOf(path));
                if (other.Exists && (DateTime.UtcNow - other.LastWriteTimeUtc).Duration() > LongestWrite)
                {
                    other.Delete();
                }

                Thread.Sleep(TimeSpan.FromMilliseconds(20));
            }
        }
    }

    private static void PutInPlace(FileStream next, byte[] content, string path)
    {
        next.Write(content);
        next.Flush(flushToDisk: true);
        File.Move(next.Name, path, overwrite: true);
    }
}
