using System.Text;
using Hotplugger.Linux;

namespace Hotplugger.Config.Parsing;

/// <summary>A config file's text, with what it takes to write it back as it was.</summary>
internal sealed record ConfigText(string Text, Encoding Encoding, bool HasByteOrderMark)
{
    public const int MaxBytes = 1024 * 1024;

    // The UTF-32 mark starts with the UTF-16 one, so it is tried first.
    private static readonly Encoding[] Marked =
    [
        Encoding.UTF32,
        new UTF32Encoding(true, true),
        Encoding.UTF8,
        Encoding.Unicode,
        Encoding.BigEndianUnicode,
    ];

    public static ConfigText? Read(string path, Problems problems)
    {
        try
        {
            // The size is counted, not asked for: a pipe or a device has none.
            using var file = new FileStream(
                path,
                FileMode.Open,
                FileAccess.Read,
                FileShare.ReadWrite | FileShare.Delete,
                bufferSize: 0
            );
            using var content = new MemoryStream();
            byte[] chunk = new byte[4096];
            while (content.Length <= MaxBytes && file.Read(chunk) is > 0 and var count)
            {
                content.Write(chunk, 0, count);
            }

            return Decode(content.ToArray(), problems);
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException or ArgumentException)
        {
            problems.Add(
                null,
                e switch
                {
                    FileNotFoundException or DirectoryNotFoundException or ArgumentException =>
                        "no such file; create it, or name another",
                    _ when Directory.Exists(path) => "this is a folder; name the config file in it",
                    UnauthorizedAccessException => "permission denied; try again with sudo",
                    _ => $"cannot be read: {e.Message}",
                }
            );
            return null;
        }
    }

    public static ConfigText? Decode(byte[] bytes, Problems problems)
    {
        if (bytes.Length > MaxBytes)
        {
            problems.Add(null, "larger than 1 MiB, which no config needs; check that this is the right file");
            return null;
        }

        var marked = Marked.FirstOrDefault(encoding => bytes.AsSpan().StartsWith(encoding.Preamble));
        // With no mark, the first character is ASCII, and its zero bytes give the encoding away.
        var encoding = marked
            ?? bytes switch
            {
                [0, 0, 0, _, ..] => Marked[1],
                [_, 0, 0, 0, ..] => Encoding.UTF32,
                [0, _, ..] => Encoding.BigEndianUnicode,
                [_, 0, ..] => Encoding.Unicode,
                _ => Encoding.UTF8,
            };
        return new ConfigText(
            encoding.GetString(bytes.AsSpan(marked?.Preamble.Length ?? 0)),
            encoding,
            marked is not null
        );
    }

    /// <summary>Swaps the file for this text in one step, keeping its owner and mode, and any link that leads to it.</summary>
    public void Replace(string path)
    {
        path = Files.RealPath(path) ?? path;
        string temporary = $"{path}.{Environment.ProcessId}.new";
        try
        {
            var old = Files.Status(path);
            var options = new FileStreamOptions
            {
                Mode = FileMode.CreateNew,
                Access = FileAccess.Write,
                UnixCreateMode = old?.Mode,
            };
            using (var file = new FileStream(temporary, options))
            {
                if (old is { } status)
                {
                    Files.CopyOwnership(file.SafeFileHandle, status);
                }

                if (HasByteOrderMark)
                {
                    file.Write(Encoding.Preamble);
                }

                file.Write(Encoding.GetBytes(Text));
                file.Flush(flushToDisk: true);
            }
            File.Move(temporary, path, overwrite: true);
        }
        finally
        {
            if (File.Exists(temporary))
            {
                File.Delete(temporary);
            }
        }
    }
}
