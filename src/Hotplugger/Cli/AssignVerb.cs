using System.CommandLine;
using Hotplugger.Config;
using Hotplugger.Control;
using Hotplugger.Pipeline.Matching;

namespace Hotplugger.Cli;

internal static class AssignVerb
{
    public static Command Create(Context context)
    {
        var vm = Verbs.VmArgument();
        vm.Description =
            "A libvirt domain, a Proxmox VM, a VM in the config, or a new name with one of the options below";
        var ports = Verbs.PortsArgument(ArgumentArity.ZeroOrMore);
        ports.Description += ". With none, you pick from a list";
        var config = Verbs.ConfigOption();
        var json = Verbs.JsonOption();
        var options = new VmOptions();
        var toSwitch = new Option<bool>("--switch")
        {
            Description = "Let the sockets move between the host and the VM, with 'hotplugger switch'",
        };
        var hotkey = new Option<string>("--hotkey")
        {
            Description =
                "With --switch: the left and right key that switch when pressed together, such as ctrl-ctrl (experimental)",
            HelpName = "CHORD",
        };
        hotkey.AcceptOnlyFromAmong([.. Enum.GetValues<Chord>().Select(chord => chord.Word())]);
        var command = new Command("assign", "Give sockets to a VM for good, and add the VM if it is new")
        {
            vm,
            ports,
            config,
            json,
            toSwitch,
            hotkey,
        };
        options.AddTo(command);
        command.Validators.Add(result =>
        {
            if (result.GetResult(hotkey) is not null && result.GetResult(toSwitch) is null or { Implicit: true })
            {
                result.AddError("--hotkey needs --switch");
            }
        });
        command.SetAction(
            (parsed, _) =>
            {
                var assignment = new Assignment(
                    context,
                    parsed.GetRequiredValue(config),
                    options.Read(parsed, parsed.GetRequiredValue(vm))
                );
                var forSwitch = parsed.GetValue(toSwitch)
                    ? new SwitchAssignment(context, ChordNamed(parsed.GetValue(hotkey)))
                    : null;
                return RunAsync(context, assignment, forSwitch, parsed.GetValue(ports) ?? [], parsed.GetValue(json));
            }
        );
        return command;
    }

    private static Chord? ChordNamed(string? word) =>
        word is null ? null : Enum.GetValues<Chord>().First(chord => chord.Word() == word);

    private static async Task<int> RunAsync(
        Context context,
        Assignment assignment,
        SwitchAssignment? toSwitch,
        string[] ports,
        bool json
    )
    {
        var terminal = context.Terminal;
        if (ports.Length == 0 && terminal.In is null)
        {
            return terminal.Fail(
                "PORT is missing, and there is no terminal to offer a list on; see 'hotplugger ports'",
                ExitStatus.BadUsage
            );
        }

        assignment.Prepare();
        var host = assignment.ReadHost();
        var sockets =
            ports.Length == 0
                ? new SocketPicker(terminal, host).Pick()
                : [.. ports.Select(port => Choose(context, host, port))];
        bool takesLastKeyboard = toSwitch is null && Assignment.TakesLastKeyboard(host, sockets);
        if (sockets.Count == 0 || (takesLastKeyboard && !MayTakeKeyboard(terminal, assignment)))
        {
            return terminal.Fail("cancelled; the config is unchanged");
        }

        return await assignment.SaveAsync(sockets, json, toSwitch);
    }

    private static ChosenSocket Choose(Context context, HostSnapshot host, string argument)
    {
        var topology = host.Topology;
        var port = Reports.Resolve(topology, PortArguments.ToPort(context.Sysfs, argument));
        var device = host.Devices.FirstOrDefault(one => topology.SocketOf(one.Usb.Port) == topology.SocketOf(port));
        return ChosenSocket.Of(port, topology, device?.Usb.Name);
    }

    private static bool MayTakeKeyboard(Terminal terminal, Assignment assignment)
    {
        terminal.Remark($"Warning: {assignment.LastKeyboardWarning}");
        return terminal.In is null || terminal.Confirm("Assign it all the same?", byDefault: false);
    }
}
