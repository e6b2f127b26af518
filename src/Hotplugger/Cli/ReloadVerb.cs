using System.CommandLine;
using Hotplugger.Config;

namespace Hotplugger.Cli;

internal static class ReloadVerb
{
    public static Command Create(Context context)
    {
        var command = new Command("reload", "Have the daemon read its config again");
        command.SetAction((_, _) => RunAsync(context));
        return command;
    }

    public static async Task<int> RunAsync(Context context)
    {
        var problems = (await context.Daemon.CallAsync("Reload")).Member("problems").Items().ToList();
        problems.ForEach(problem => context.Terminal.Remark($"{problem}"));
        return problems.Count == 0 ? ExitStatus.Done : context.Terminal.Fail("the config was rejected; the last good one stays in force");
    }
}
