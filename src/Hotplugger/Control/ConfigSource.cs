using System.Diagnostics.CodeAnalysis;
using Hotplugger.Config;
using Hotplugger.Linux;
using Hotplugger.Pipeline;

namespace Hotplugger.Control;

/// <summary>The daemon's config file. It is read on the caller's task, never on the coordinator's.</summary>
[SuppressMessage(
    "Design",
    "CA1001",
    Justification = "A SemaphoreSlim holds nothing to dispose unless its wait handle is used."
)]
internal sealed class ConfigSource(string path, Action<Notice> notify)
{
    // One at a time, so that two reloads take effect in the order in which they read the file.
    private readonly SemaphoreSlim _turn = new(1);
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

    /// <param name="consequence">What follows from a bad file.</param>
    public Configuration? Load(string consequence)
    {
        var result = ConfigReader.Load(path);
        Problems = [.. result.Problems.Select(problem => problem.In(path))];
        if (result.Config is not { } config)
        {
            foreach (string problem in Problems.Append($"{path} was not loaded; {consequence}"))
            {
                notify(new(NoticeKind.ConfigRejected, problem));
            }

            return null;
        }

        _loaded = config;
        string vms = config.Vms.Count > 0 ? string.Join(", ", config.Vms.Select(vm => vm.Name)) : "none";
        notify(new(NoticeKind.ConfigLoaded, $"Loaded {path}; VMs: {vms}"));
        foreach (var warning in result.Warnings)
        {
            notify(new(NoticeKind.ConfigWarning, warning.In(path)));
        }

        return config;
    }

    /// <summary>Returns the file's problems. With none, the new config is in force and its ports are reserved.</summary>
    public async Task<IReadOnlyList<string>> ReloadAsync(Coordinator coordinator)
    {
        await _turn.WaitAsync();
        try
        {
            if (Load("the last good config stays in force") is { } config)
            {
                await coordinator.LoadAsync(config);
            }

            await coordinator.AwaitHostWorkAsync();
            return Problems;
        }
        finally
        {
            _turn.Release();
        }
    }

    /// <summary>Whether the file is valid and means something else than what is in force.</summary>
    public bool IsOutdated()
    {
        var file = ConfigReader.Load(path).Config;
        return file is not null
            && _loaded is not null
            && ConfigDocument.Meaning(file) != ConfigDocument.Meaning(_loaded);
    }
}
