using Hotplugger.Config;
using Hotplugger.Pipeline;

namespace Hotplugger.Daemon;

/// <summary>The daemon's config file.</summary>
internal sealed class ConfigSource(string path, Action<Notice> notify)
{
    /// <summary>What was wrong at the last load, one line each.</summary>
    public IReadOnlyList<string> Problems { get; private set; } = [];

    /// <param name="consequence">What follows from a bad file.</param>
    public Configuration? Load(string consequence)
    {
        var result = ConfigReader.Load(path);
        Problems = [.. result.Problems.Select(problem => problem.In(path))];
        foreach (string problem in Problems) notify(new(NoticeKind.ConfigRejected, problem));
        notify(result.Config is { } config
            ? new(NoticeKind.ConfigLoaded, $"Loaded {path}; VMs: {(config.Vms.Count > 0 ? string.Join(", ", config.Vms.Select(vm => vm.Name)) : "none")}")
            : new(NoticeKind.ConfigRejected, $"{path} was not loaded; {consequence}"));
        return result.Config;
    }
}
