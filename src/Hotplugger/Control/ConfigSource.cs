using Hotplugger.Config;
using Hotplugger.Config.Parsing;
using Hotplugger.Control.Varlink;
using Hotplugger.Linux;
using Hotplugger.Pipeline;
using Hotplugger.Pipeline.Coordination;

namespace Hotplugger.Control;

/// <summary>The daemon's config file. It is read on the caller's task, never on the coordinator's.</summary>
internal sealed class ConfigSource(string path, Action<Notice> notify) : IDisposable
{
    // Two reloads must reach the coordinator in the order in which they read the file.
    private readonly SemaphoreSlim _gate = new(1);
    private Configuration? _loaded;

    public string Path => path;

    /// <summary>What was wrong at the last load, one line each.</summary>
    public IReadOnlyList<string> Problems { get; private set; } = [];

    /// <summary>Problems quote the file, so they are for those who may read it.</summary>
    public IReadOnlyList<string> ShownTo(Peer peer, IReadOnlyList<string> problems)
    {
        if (problems.Count == 0 || peer.MayRead(path))
        {
            return problems;
        }

        return [$"{path} has a problem, and you may not read that file; see 'sudo hotplugger check'"];
    }

    public Configuration? LoadFirst()
    {
        var result = Read("fix it, then start the daemon again");
        Adopt(result);
        return result.Config;
    }

    /// <summary>Returns the file's problems. With none, the new config is in force and its ports are reserved.</summary>
    /// <param name="isForced">Null for a signal, which has nobody to refuse: a busy disk then moves when it pauses.</param>
    /// <exception cref="VarlinkException">It would take a disk from a VM that keeps that busy.</exception>
    public async Task<IReadOnlyList<string>> ReloadAsync(Coordinator coordinator, bool? isForced)
    {
        IReadOnlyList<string> problems;
        await _gate.WaitAsync();
        try
        {
            await LoadAsync(coordinator, isForced);
            problems = Problems;
        }
        finally
        {
            _gate.Release();
        }

        // Also for a bad file, as systemd's status line is renewed when the coordinator comes to rest.
        await coordinator.AwaitHostWorkAsync();
        return problems;
    }

    public void Dispose() => _gate.Dispose();

    /// <summary>Whether the file is valid and means something else than what is in force.</summary>
    public bool IsOutdated()
    {
        var file = ConfigReader.Load(path).Config;
        return file is not null
            && _loaded is not null
            && ConfigDocument.Meaning(file) != ConfigDocument.Meaning(_loaded);
    }

    private async Task LoadAsync(Coordinator coordinator, bool? isForced)
    {
        var result = Read("the last good config stays in force");
        if (result.Config is not { } config)
        {
            return;
        }

        if (isForced is null)
        {
            Adopt(result);
            await coordinator.LoadAsync(config);
        }
        else if (await coordinator.LoadAfterLullAsync(config, isForced.Value, () => Adopt(result)) is { } refusal)
        {
            throw VarlinkException.Failed(refusal, FailureKind.DiskBusy);
        }
    }

    /// <param name="consequence">What follows from a bad file.</param>
    private ConfigResult Read(string consequence)
    {
        var result = ConfigReader.Load(path);
        Problems = [.. result.Problems.Select(problem => problem.In(path))];
        var lines = result.Config is null ? Problems.Append($"{path} was not loaded; {consequence}") : [];
        foreach (string problem in lines)
        {
            notify(new(NoticeKind.ConfigRejected, problem));
        }

        return result;
    }

    private void Adopt(ConfigResult result)
    {
        if (result.Config is not { } config)
        {
            return;
        }

        _loaded = config;
        string vms = config.Vms.Count > 0 ? string.Join(", ", config.Vms.Select(vm => vm.Name)) : "none";
        notify(new(NoticeKind.ConfigLoaded, $"Loaded {path}; VMs: {vms}"));
        foreach (var warning in result.Warnings)
        {
            notify(new(NoticeKind.ConfigWarning, warning.In(path)));
        }
    }
}
