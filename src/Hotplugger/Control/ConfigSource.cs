using Hotplugger.Config;
using Hotplugger.Config.Parsing;
using Hotplugger.Linux;
using Hotplugger.Pipeline;
using Hotplugger.Pipeline.Coordination;

namespace Hotplugger.Control;

/// <summary>The daemon's config file. It is read on the caller's task, never on the coordinator's.</summary>
internal sealed class ConfigSource(string path, Action<Notice> notify)
{
    // Two reloads must reach the coordinator in the order in which they read the file.
    private readonly Lock _gate = new();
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
        Task loading;
        IReadOnlyList<string> problems;
        lock (_gate)
        {
            var config = Load("the last good config stays in force");
            loading = config is null ? Task.CompletedTask : coordinator.LoadAsync(config);
            problems = Problems;
        }

        await loading;
        await coordinator.AwaitHostWorkAsync();
        return problems;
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
