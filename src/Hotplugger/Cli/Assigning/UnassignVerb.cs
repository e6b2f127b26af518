using System.CommandLine;
using Hotplugger.Control.Methods;

namespace Hotplugger.Cli.Assigning;

internal static class UnassignVerb
{
    public static Command Create(Context context)
    {
        var ports = Verbs.PortsArgument(ArgumentArity.ZeroOrMore);
        var edit = new EditOptions();
        var asDevice = new Option<bool>("--device")
        {
            Description = "Take out the 'devices' rules that name what is plugged in there",
        };
        var vm = new Option<string>("--vm")
        {
            Description = "Take this VM out of the config and the switch",
            HelpName = "VM",
        };
        var command = new Command("unassign", "Give sockets back to the host for good") { ports, asDevice, vm };
        edit.AddTo(command);
        command.Validators.Add(result =>
        {
            bool hasPort = result.GetResult(ports)?.Tokens.Count > 0;
            bool hasVm = result.GetResult(vm) is not null;
            if (hasPort == hasVm || (hasVm && result.GetResult(asDevice) is { Implicit: false }))
            {
                result.AddError(hasVm ? "--vm takes no PORT and no --device" : "PORT is missing");
            }
        });
        command.SetAction(
            (parsed, _) =>
                edit.Read(parsed, context)
                    .RunAsync(draft =>
                        Plan(
                            context,
                            draft,
                            parsed.GetValue(ports) ?? [],
                            parsed.GetValue(vm),
                            parsed.GetValue(asDevice)
                        )
                    )
        );
        return command;
    }

    private static void Plan(Context context, Draft draft, string[] ports, string? vm, bool isByDevice)
    {
        var names = ports.Select(argument =>
            Reports.Parse(draft.Config, PortArguments.ToPort(context.Sysfs, argument))
        );
        var unassignment = new Unassignment(context.Terminal, draft, [.. names]);
        if (vm is not null)
        {
            unassignment.RemoveVm(vm);
        }
        else if (isByDevice)
        {
            unassignment.RemoveDevices();
        }
        else
        {
            unassignment.RemovePorts();
        }
    }
}
