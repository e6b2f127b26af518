using Hotplugger.Config;
using Hotplugger.Linux;
using Hotplugger.Pipeline;

namespace Hotplugger.Control;

/// <summary>The daemon's config file.</summary>
internal sealed class ConfigSource(string path, Action<Notice> notify)
{
    private Configuration? _loaded;

    public string Path => path;

    /// <summary>What was wrong at the last load, one line each.</summary>
    public IReadOnlyList<string> Problems { get; private set; } = [];

    /// <summary>Problems quote the file, so they are for those who may read it.</summary>
    public IReadOnlyList<string> ShownTo(Peer peer, IReadOnlyList<string> problems) =>
        problems.Count == 0 || peer.MayRead(path) ? problems : [$"{path} was not loaded; you may not read it, so see 'sudo hotplugger check'"];

    /// <param name="consequence">What follows from a bad file.</param>
    public Configuration? Load(string consequence)
    {
        var result = ConfigReader.Load(path);
        (_loaded, Problems) = (result.Config ?? _loaded, [.. result.Problems.Select(problem => problem.In(path))]);
        foreach (string problem in Problems) notify(new(NoticeKind.ConfigRejected, problem));
        notify(result.Config is { } config
            ? new(NoticeKind.ConfigLoaded, $"Loaded {path}; VMs: {(config.Vms.Count > 0 ? string.Join(", ", config.Vms.Select(vm => vm.Name)) : "none")}")
            : new(NoticeKind.ConfigRejected, $"{path} was not loaded; {consequence}"));
        return result.Config;
    }

    /// <summary>On the matcher's task, so that two reloads take effect in the order in which they read the file.</summary>
    public Task<IReadOnlyList<string>> ReloadAsync(Matcher matcher) => matcher.AskAsync(table =>
    {
        if (Load("the last good config stays in force") is { } config) table.Load(config);
        return Problems;
    });

    /// <summary>Whether the file is valid and means something else than what is in force.</summary>
    public bool IsOutdated() =>
        ConfigReader.Load(path).Config is { } file && _loaded is { } loaded && Json.Format(ConfigJson.Of(file)) != Json.Format(ConfigJson.Of(loaded));
}
