using System.CommandLine;
using Hotplugger.Daemon;

namespace Hotplugger.Cli.Services;

/// <summary>The command line of <c>hotpluggerd</c>.</summary>
internal static class DaemonVerb
{
    public const string Name = "hotpluggerd";

    public static Command Create()
    {
        var config = Verbs.ConfigOption();
        var command = Verbs.Root(Name, "The Hotplugger daemon. It runs in the foreground; SIGHUP reloads", []);
        command.Add(config);
        command.SetAction(
            async (parsed, _) => (int)await DaemonHost.RunAsync(Path.GetFullPath(parsed.GetRequiredValue(config)))
        );
        command.Validators.Add(result =>
        {
            if (result.GetResult(config)?.Tokens is [{ Value: "" }])
            {
                result.AddError("--config needs a file");
            }
        });
        return command;
    }
}
