using System.Text;
using System.Text.Json.Serialization.Metadata;
using System.Threading.Channels;
using Hotplugger.Config;
using Hotplugger.Linux;

namespace Hotplugger.Daemon;

/// <summary>A JSON file that the daemon keeps for the next one. Only root may read it.</summary>
/// <param name="consequence">What follows if it is lost.</param>
internal sealed class StoredFile<T>(string path, JsonTypeInfo<T> type, string consequence, Action<string> warn)
    where T : class
{
    // Only the newest content matters, so it replaces one that is still waiting.
    private readonly Channel<T> _unwritten = Channel.CreateBounded<T>(
        new BoundedChannelOptions(1) { FullMode = BoundedChannelFullMode.DropOldest }
    );

    private readonly Lock _gate = new();
    private bool _hasWarned;

    /// <summary>Null if there is none, or it is damaged.</summary>
    /// <param name="read">Returns null for a damaged file.</param>
    public TRead? Read<TRead>(Func<byte[], TRead?> read)
        where TRead : class
    {
        if (Files.Read(path, out _) is not { } bytes)
        {
            return null;
        }

        var content = read(bytes);
        if (content is null)
        {
            warn($"{path} is damaged, so {consequence}; it is written anew");
        }

        return content;
    }

    /// <summary>Replaces the file in one step.</summary>
    private void Write(T content)
    {
        string temporary = $"{path}.new";
        var options = new FileStreamOptions
        {
            Mode = FileMode.Create,
            Access = FileAccess.Write,
            UnixCreateMode = RunFolder.OwnerOnly,
            BufferSize = 0,
        };
        try
        {
            Directory.CreateDirectory(Path.GetDirectoryName(path) ?? "/");
            using (var file = new FileStream(temporary, options))
            {
                file.Write(Encoding.UTF8.GetBytes(Json.Format(content, type) + '\n'));
                file.Flush(flushToDisk: true);
            }

            File.Move(temporary, path, overwrite: true);
            _hasWarned = false;
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException)
        {
            if (!_hasWarned)
            {
                warn($"Cannot write {path} ({e.Message}); after a restart, {consequence}");
            }

            _hasWarned = true;
        }
    }

    /// <summary>For the coordinator, which must not wait for a disk. <see cref="RunAsync"/> does the writing.</summary>
    public void WriteSoon(T content) => _unwritten.Writer.TryWrite(content);

    /// <summary>Lets <see cref="RunAsync"/> end once the last content is written.</summary>
    public void Close() => _unwritten.Writer.TryComplete();

    /// <summary>Returns when the newest content is written.</summary>
    public void Flush()
    {
        lock (_gate)
        {
            if (_unwritten.Reader.TryRead(out var content))
            {
                Write(content);
            }
        }
    }

    public async Task RunAsync()
    {
        while (await _unwritten.Reader.WaitToReadAsync())
        {
            Flush();
        }
    }
}
