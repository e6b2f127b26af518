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
        var edit = new EditOptions();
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
        var move = new Option<bool>("--move") { Description = "Take the sockets from the other VMs that list them" };
        var command = new Command("assign", "Give sockets to a VM for good, and add the VM if it is new")
        {
            vm,
            ports,
            toSwitch,
            hotkey,
            asDevice,
            move,
        };
        edit.AddTo(command);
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
            else if (result.GetValue(move) && (isForSwitch || result.GetValue(asDevice)))
            {
                result.AddError("--move is for a VM's own sockets, so it cannot go with --switch or --device");
            }
        });
        command.SetAction(
            (parsed, _) =>
            {
                var asked = new Asked(options.Read(parsed, parsed.GetRequiredValue(vm)), parsed.GetValue(ports) ?? [])
                {
                    IsForSwitch = parsed.GetValue(toSwitch),
                    Hotkey = ChordNamed(parsed.GetValue(hotkey)),
                    IsByDevice = parsed.GetValue(asDevice),
                    Moves = parsed.GetValue(move),
                };
                return RunAsync(context, edit.Read(parsed, context), asked);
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

    private static async Task<int> RunAsync(Context context, ConfigChange change, Asked asked)
    {
        if (asked.Ports.Length == 0 && context.Terminal.In is null)
        {
            return context.Terminal.Fail(
                "PORT is missing, and there is no terminal to offer a list on; see 'hotplugger ports'",
                FailureKind.BadUsage
            );
        }

        int status = await change.RunAsync(draft => Plan(context, draft, asked));
        RemarkOnIds(context, asked);
        return status;
    }

    private static void Plan(Context context, Draft draft, Asked asked)
    {
        // A mistake in the VM's name is told before any list is offered.
        asked.Vm.FindIn(draft);
        var sockets =
            asked.Ports.Length == 0
                ? new SocketPicker(context.Terminal, draft.Before).Pick()
                : [.. asked.Ports.Select(port => Choose(context, draft.Before, port))];
        var assignment = new Assignment(
            context,
            draft,
            asked.Vm,
            sockets.Count > 0 ? sockets : throw HostsNeeds.Cancelled
        );
        if (asked.IsForSwitch)
        {
            assignment.AddToSwitch(asked.Hotkey);
        }
        else if (asked.IsByDevice)
        {
            assignment.AddDevices();
        }
        else
        {
            assignment.AddPorts(asked.Moves);
        }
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
        var port = Reports.Resolve(host.Matcher, PortArguments.ToPort(context.Sysfs, argument));
        var device = host.Devices.FirstOrDefault(one => topology.SocketOf(one.Usb.Port) == topology.SocketOf(port));
        return ChosenSocket.Of(port, topology, device?.Usb.Name);
    }

    private sealed record Asked(VmRequest Vm, string[] Ports)
    {
        public bool IsForSwitch { get; init; }

        public Chord? Hotkey { get; init; }

        public bool IsByDevice { get; init; }

        public bool Moves { get; init; }
    }
}
