using System.CommandLine;
using Hotplugger.Cli.Inspecting;
using Hotplugger.Control;

namespace Hotplugger.Cli.Steering;

internal static class SwitchVerb
{
    public static Command Create(Context context)
    {
        var vm = new Argument<string?>("VM")
        {
            Description = "A VM's name in the config, or 'host'. With none, the next that runs",
            Arity = ArgumentArity.ZeroOrOne,
        };
        var json = Verbs.JsonOption();
        var command = new Command("switch", "Move the keyboard and mouse to the next VM, or the host") { vm, json };
        command.SetAction((parsed, _) => RunAsync(context, parsed.GetValue(vm), parsed.GetValue(json)));
        return command;
    }

    private static async Task<int> RunAsync(Context context, string? vm, bool json)
    {
        var reply = await context.Daemon.CallAsync(DaemonInterface.Switch, new SwitchParameters(vm));
        if (reply.HotkeyProblem is { } problem)
        {
            context.Terminal.Remark(StatusVerb.HotkeyWarning(problem));
        }

        if (json)
        {
            context.Terminal.Print(reply, PublicJson.Default.SwitchReply);
            return ExitStatus.Done;
        }

        context.Terminal.Say($"The switch is at {reply.Position}.");
        StatusVerb.PrintDevices(context.Terminal, reply.Devices);
        return ExitStatus.Done;
    }
}
