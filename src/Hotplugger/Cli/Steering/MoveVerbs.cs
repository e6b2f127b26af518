using System.CommandLine;
using System.CommandLine.Parsing;
using Hotplugger.Cli.Inspecting;
using Hotplugger.Control;
using Hotplugger.Control.Varlink;

namespace Hotplugger.Cli.Steering;

/// <summary>attach, detach and reset, which differ only in what they ask the daemon.</summary>
internal static class MoveVerbs
{
    public static Command Attach(Context context)
    {
        var ports = Verbs.PortsArgument(ArgumentArity.OneOrMore);
        ports.CustomParser = AllButTheLast;
        var vm = Verbs.VmArgument();
        var command = new Command("attach", "Move sockets to a VM, until 'reset' or a reboot") { ports, vm };
        return Moving(context, command, DaemonInterface.Attach, (parsed, force) =>
        {
            string[] first = parsed.GetRequiredValue(ports);
            string last = parsed.GetRequiredValue(vm);
            if (PortArguments.LooksLikeOne(last) && !PortArguments.LooksLikeOne(first[0]))
            {
                string corrected = string.Join(' ', [.. first[1..], last, first[0]]);
                throw VarlinkException.InvalidPort($"the VM comes last: 'hotplugger attach {corrected}'");
            }

            return new(last, Ports: Resolve(context, first), Force: force);
        });
    }

    public static Command Detach(Context context)
    {
        var ports = Verbs.PortsArgument(ArgumentArity.ZeroOrMore);
        var vm = new Option<string>("--vm")
        {
            Description = "Take all devices out of this VM, as before a migration",
            HelpName = "VM",
        };
        var command = new Command("detach", "Move sockets to the host, until 'reset' or a reboot") { ports, vm };
        command.Validators.Add(result =>
        {
            bool hasPort = result.GetResult(ports)?.Tokens.Count > 0;
            bool hasVm = result.GetResult(vm) is not null;
            if (hasPort == hasVm)
            {
                result.AddError("name either a PORT or --vm VM");
            }
        });
        return Moving(context, command, DaemonInterface.Detach, (parsed, force) =>
        {
            string? name = parsed.GetValue(vm);
            return new(
                Vm: name,
                Ports: name is null ? Resolve(context, parsed.GetRequiredValue(ports)) : null,
                Force: force
            );
        });
    }

    public static Command Reset(Context context)
    {
        var port = Verbs.PortArgument(required: false);
        var vm = new Option<string>("--vm") { Description = "End only this VM's moves by hand", HelpName = "VM" };
        var command = new Command("reset", "Undo 'attach', 'detach' and 'switch', for one socket or all") { port, vm };
        command.Validators.Add(result =>
        {
            if (result.GetResult(port)?.Tokens.Count > 0 && result.GetResult(vm) is not null)
            {
                result.AddError("--vm takes no PORT");
            }
        });
        return Moving(context, command, DaemonInterface.Reset, (parsed, force) =>
        {
            string? argument = parsed.GetValue(port);
            return new(
                argument is null ? null : PortArguments.ToPort(context.Sysfs, argument),
                force,
                parsed.GetValue(vm)
            );
        });
    }

    /// <summary>Leaves the last word for the argument that follows.</summary>
    private static string[] AllButTheLast(ArgumentResult result)
    {
        int count = Math.Max(1, result.Tokens.Count - 1);
        string[] words = [.. result.Tokens.Take(count).Select(token => token.Value)];
        result.OnlyTake(count);
        return words;
    }

    private static string[] Resolve(Context context, string[] arguments) =>
        [.. arguments.Select(argument => PortArguments.ToPort(context.Sysfs, argument))];

    private static Command Moving<TParameters>(
        Context context,
        Command command,
        VarlinkMethod<TParameters, DevicesReply> method,
        Func<ParseResult, bool, TParameters> parameters
    )
    {
        var json = Verbs.JsonOption();
        var force = Verbs.ForceOption();
        command.Add(json);
        command.Add(force);
        command.SetAction(
            async (parsed, _) =>
            {
                var reply = await context.Daemon.CallAsync(method, parameters(parsed, parsed.GetValue(force)));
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
