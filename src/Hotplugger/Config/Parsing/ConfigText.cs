using System.Text;

namespace Hotplugger.Config.Parsing;

/// <summary>A config file's text, with what it takes to write it back as it was.</summary>
internal sealed record ConfigText(byte[] Bytes, string Text, Encoding Encoding)
{
    public const int MaxBytes = 1024 * 1024;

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

        using var reader = new StreamReader(
            new MemoryStream(bytes),
            new UTF8Encoding(encoderShouldEmitUTF8Identifier: false)
        );
        string text = reader.ReadToEnd();
        if (text.Contains('\0'))
        {
            problems.Add(null, "has zero bytes, as in UTF-16 with no byte-order mark; save it as UTF-8");
            return null;
        }

        return new ConfigText(bytes, text, reader.CurrentEncoding);
    }

    /// <summary>The text in this file's encoding.</summary>
    public byte[] Encode(string text) => [.. Encoding.Preamble, .. Encoding.GetBytes(text)];
}
