using System.Text;
using System.Text.Json.Serialization.Metadata;
using Hotplugger.Config;
using Hotplugger.Linux;
using Hotplugger.Pipeline;
using Hotplugger.Vms;
using Tmds.Linux;

namespace Hotplugger.Daemon;

/// <summary>A JSON file that the daemon keeps for the next one. Only root may read it.</summary>
/// <param name="consequence">What follows if it is lost.</param>
internal sealed class StoredFile<T>(string path, JsonTypeInfo<T> type, string consequence, Action<string> warn)
    where T : class
{
    private readonly Lock _gate = new();
    private readonly WakeSignal _wake = new();

    /// <summary>Only the newest content matters, so it replaces one that is still waiting.</summary>
    private T? _unwritten;

    /// <summary>What is there was not read, and so is not written over.</summary>
    private bool _isUnread;

    /// <summary>Why the file does not hold what the daemon knows, with the remedy. Null if it does.</summary>
    public string? Problem { get; private set; }

    /// <summary>Null if there is none, or there is a <see cref="Problem"/>.</summary>
    /// <param name="read">Returns null for what it does not understand.</param>
    public TRead? Read<TRead>(Func<byte[], TRead?> read)
        where TRead : class
    {
        var content = Files.Read(path, out int error) is { } bytes ? read(bytes) : null;
        if (content is null && error != LibC.ENOENT)
        {
            string why = error == 0 ? "is damaged, or of a later release" : $"cannot be read ({Files.Describe(error)})";
            _isUnread = true;
            Complain(
                $"{path} {why}, and is left as it is; mend it and restart the daemon, or remove it, after which {consequence}"
            );
        }

        return content;
    }

    /// <summary>For the coordinator, which must not wait for a disk. <see cref="RunAsync"/> does the writing.</summary>
    public void WriteSoon(T content)
    {
        Volatile.Write(ref _unwritten, content);
        _wake.Send();
    }

    /// <summary>Returns when the newest content is written, or that has failed.</summary>
    public void Flush()
    {
        lock (_gate)
        {
            if (_isUnread && !Path.Exists(path))
            {
                _isUnread = false;
                Problem = null;
            }

            if (!_isUnread && Volatile.Read(ref _unwritten) is { } content && TryWrite(content))
            {
                Interlocked.CompareExchange(ref _unwritten, null, content);
            }
        }
    }

    public async Task RunAsync(TimeProvider time, CancellationToken stop)
    {
        using var alarm = new Alarm(time, _wake.Send);
        do
        {
            await Task.Run(Flush, stop);
            alarm.Set(Problem is null ? null : time.Now() + Backoff.Poll);
        } while (await _wake.WaitAsync(stop));
    }

    private bool TryWrite(T content)
    {
        try
        {
            Directory.CreateDirectory(Path.GetDirectoryName(path) ?? "/");
            FileSwap.Write(path, Encoding.UTF8.GetBytes(Json.Format(content, type) + '\n'));
            Problem = null;
            return true;
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException)
        {
            Complain(
                $"Cannot write {path} ({e.Message}); the daemon keeps trying. If it is restarted before that works, {consequence}"
            );
            return false;
        }
    }

    private void Complain(string problem)
    {
        if (Problem is null)
        {
            warn(problem);
        }

        Problem = problem;
    }
}
