using System.CommandLine;
using Hotplugger.Control;
using Hotplugger.Pipeline;

namespace Hotplugger.Cli.Steering;

internal static class ReloadVerb
{
    public static Command Create(Context context)
    {
        var force = Verbs.ForceOption();
        var command = new Command("reload", "Have the daemon read its config again") { force };
        command.SetAction((parsed, _) => RunAsync(context, parsed.GetValue(force)));
        return command;
    }

    public static async Task<int> RunAsync(Context context, bool isForced)
    {
        var reply = await context.Daemon.CallAsync(DaemonInterface.Reload, new ReloadParameters(isForced));
        foreach (string problem in reply.Problems)
        {
            context.Terminal.Remark(problem);
        }

        return reply.Problems.Count == 0
            ? ExitStatus.Done
            : context.Terminal.Fail("the config was rejected; the last good one stays in force", FailureKind.BadConfig);
    }
}
