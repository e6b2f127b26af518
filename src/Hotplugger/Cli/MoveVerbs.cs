using System.CommandLine;
using Hotplugger.Control;

namespace Hotplugger.Cli;

/// <summary>attach, detach, replug and reset, which differ only in what they ask the daemon.</summary>
internal static class MoveVerbs
{
    public static Command Attach(Context context)
    {
        var port = Verbs.PortArgument(required: true);
        var vm = Verbs.VmArgument();
        var command = new Command("attach", "Give a port to a VM, until 'reset' or a reboot") { port, vm };
        return Moving(context, command, DaemonInterface.Attach, parsed =>
            new(parsed.GetValue(port) ?? "", parsed.GetRequiredValue(vm))
        );
    }

    public static Command Detach(Context context)
    {
        var port = Verbs.PortArgument(required: false);
        var vm = new Option<string>("--vm")
        {
            Description = "Take all devices out of this VM, as before a migration",
            HelpName = "VM",
        };
        var command = new Command("detach", "Give a port to the host, until 'reset' or a reboot") { port, vm };
        command.Validators.Add(result =>
        {
            bool hasPort = result.GetResult(port)?.Tokens.Count > 0;
            bool hasVm = result.GetResult(vm) is not null;
            if (hasPort == hasVm)
            {
                result.AddError("name either a PORT or --vm VM");
            }
        });
        return Moving(context, command, DaemonInterface.Detach, parsed =>
            new(parsed.GetValue(port), parsed.GetValue(vm))
        );
    }

    public static Command Replug(Context context)
    {
        var port = Verbs.PortArgument(required: true);
        var command = new Command("replug", "Give the guest a fresh plug of what is in a port") { port };
        return Moving(context, command, DaemonInterface.Replug, parsed => new(parsed.GetValue(port) ?? ""));
    }

    public static Command Reset(Context context)
    {
        var port = Verbs.PortArgument(required: false);
        var command = new Command("reset", "Go back to the config, for one port or all") { port };
        return Moving(context, command, DaemonInterface.Reset, parsed => new(parsed.GetValue(port)));
    }

    private static Command Moving<TParameters>(
        Context context,
        Command command,
        VarlinkMethod<TParameters, DevicesReply> method,
        Func<ParseResult, TParameters> parameters
    )
    {
        var json = Verbs.JsonOption();
        command.Add(json);
        command.SetAction(
            async (parsed, _) =>
            {
                var reply = await context.Daemon.CallAsync(method, parameters(parsed));
                if (parsed.GetValue(json))
                {
                    context.Terminal.Print(reply, PublicJson.Default.DevicesReply);
                }
                else if (!StatusVerb.PrintDevices(context.Terminal, reply.Devices))
                {
                    context.Terminal.Remark("Done. No device had to move; this holds for those plugged in later.");
                }

                return ExitStatus.Done;
            }
        );
        return command;
    }
}
