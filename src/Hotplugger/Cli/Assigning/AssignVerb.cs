using System.CommandLine;
using Hotplugger.Config;
using Hotplugger.Control.Methods;
using Hotplugger.Pipeline;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Usb.Naming;

namespace Hotplugger.Cli.Assigning;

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
        var force = Verbs.ForceOption();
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
        var asDevice = new Option<bool>("--device")
        {
            Description = "Give the VM what is plugged in there, in whichever socket it is later",
        };
        var command = new Command("assign", "Give sockets to a VM for good, and add the VM if it is new")
        {
            vm,
            ports,
            config,
            json,
            force,
            toSwitch,
            hotkey,
            asDevice,
        };
        options.AddTo(command);
        command.Validators.Add(result =>
        {
            bool isForSwitch = result.GetResult(toSwitch) is { Implicit: false };
            if (result.GetResult(hotkey)?.Tokens is [var word, ..] && ChordNamed(word.Value) is null)
            {
                string chords = string.Join(", ", Enum.GetValues<Chord>().Select(chord => chord.Word()));
                result.AddError($"--hotkey cannot be '{word.Value}'; use one of: {chords}");
            }
            else if (result.GetResult(hotkey) is not null && !isForSwitch)
            {
                result.AddError("--hotkey needs --switch");
            }
            else if (isForSwitch && result.GetResult(asDevice) is { Implicit: false })
            {
                result.AddError("the switch moves sockets, so --switch cannot go with --device");
            }
        });
        command.SetAction(
            (parsed, _) =>
            {
                var assignment = new Assignment(
                    context,
                    parsed.GetRequiredValue(config),
                    options.Read(parsed, parsed.GetRequiredValue(vm)),
                    parsed.GetValue(force)
                );
                var asked = new Asked(parsed.GetValue(ports) ?? [], parsed.GetValue(json))
                {
                    IsForSwitch = parsed.GetValue(toSwitch),
                    Hotkey = ChordNamed(parsed.GetValue(hotkey)),
                    IsByDevice = parsed.GetValue(asDevice),
                };
                return RunAsync(context, assignment, asked);
            }
        );
        return command;
    }

    private static Chord? ChordNamed(string? word)
    {
        foreach (var chord in Enum.GetValues<Chord>())
        {
            if (word is not null && Spelling.IsSameWord(chord.Word(), word))
            {
                return chord;
            }
        }

        return null;
    }

    private static async Task<int> RunAsync(Context context, Assignment assignment, Asked asked)
    {
        const string Cancelled = "cancelled; the config is unchanged";
        var terminal = context.Terminal;
        if (asked.Ports.Length == 0 && terminal.In is null)
        {
            return terminal.Fail(
                "PORT is missing, and there is no terminal to offer a list on; see 'hotplugger ports'",
                ExitStatus.BadUsage
            );
        }

        assignment.Prepare();
        var host = assignment.ReadHost();
        var sockets =
            asked.Ports.Length == 0
                ? new SocketPicker(terminal, host).Pick()
                : [.. asked.Ports.Select(port => Choose(context, host, port))];
        bool takesLastKeyboard = !asked.IsForSwitch && Assignment.TakesLastKeyboard(host, sockets);
        if (sockets.Count == 0 || (takesLastKeyboard && !MayTakeKeyboard(terminal, assignment)))
        {
            return terminal.Fail(Cancelled);
        }

        List<NamedDevice> taken = [.. sockets.SelectMany(socket => host.DevicesIn(socket.Port)).Distinct()];
        if (new UsedDevices(context, host).Ask(taken, offersExclusion: !asked.IsByDevice) is not { } excluded)
        {
            return terminal.Fail(Cancelled);
        }

        assignment.Excluded = excluded;
        int status = await assignment.SaveAsync(sockets, asked.WantsJson, EditFor(context, asked));
        RemarkOnIds(context, asked);
        return status;
    }

    private static SocketEdit? EditFor(Context context, Asked asked)
    {
        if (asked.IsForSwitch)
        {
            return new SwitchAssignment(context, asked.Hotkey).Edit;
        }

        return asked.IsByDevice ? new DeviceAssignment(context).Edit : null;
    }

    /// <summary>Whoever names a device may well expect it to follow them to another socket.</summary>
    private static void RemarkOnIds(Context context, Asked asked)
    {
        bool namesDevice = asked.Ports.Any(port => PortName.Parse(port, out _) is null);
        if (namesDevice && !asked.IsForSwitch && !asked.IsByDevice)
        {
            context.Terminal.Remark(
                "Note: the socket was stored, not the device. To have the device follow into any socket, use --device."
            );
        }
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

    private sealed record Asked(string[] Ports, bool WantsJson)
    {
        public bool IsForSwitch { get; init; }

        public Chord? Hotkey { get; init; }

        public bool IsByDevice { get; init; }
    }
}
