using System.CommandLine;
using Hotplugger.Config;
using Hotplugger.Config.Editing;
using Hotplugger.Control.Methods;
using Hotplugger.Control.Varlink;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Usb;
using Hotplugger.Usb.Naming;
using Hotplugger.Usb.Wiring;
using Hotplugger.Vms;

namespace Hotplugger.Cli.Assigning;

internal sealed class UnassignVerb(Context context, ConfigChange change, List<PortName> names)
{
    private readonly Topology _topology = new(context.Sysfs);

    private List<UsbPort> Sockets => [.. names.Select(name => _topology.Resolve(name).Port).OfType<UsbPort>()];

    public static Command Create(Context context)
    {
        var ports = Verbs.PortsArgument(ArgumentArity.ZeroOrMore);
        var config = Verbs.ConfigOption();
        var json = Verbs.JsonOption();
        var force = Verbs.ForceOption();
        var asDevice = new Option<bool>("--device")
        {
            Description = "Take out the 'devices' rules that name what is plugged in there",
        };
        var vm = new Option<string>("--vm")
        {
            Description = "Take this VM out of the config and the switch",
            HelpName = "VM",
        };
        var command = new Command("unassign", "Give sockets back to the host for good")
        {
            ports,
            config,
            json,
            force,
            asDevice,
            vm,
        };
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
            {
                List<PortName> names =
                [
                    .. (parsed.GetValue(ports) ?? []).Select(argument => NameOf(context, argument)),
                ];
                var change = new ConfigChange(context, parsed.GetRequiredValue(config), parsed.GetValue(force));
                var verb = new UnassignVerb(context, change, names);
                return verb.RunAsync(parsed.GetValue(vm), parsed.GetValue(asDevice), parsed.GetValue(json));
            }
        );
        return command;
    }

    private static PortName NameOf(Context context, string argument) =>
        PortName.Parse(PortArguments.ToPort(context.Sysfs, argument), out string problem)
        ?? throw VarlinkException.InvalidPort(problem);

    private async Task<int> RunAsync(string? vm, bool isByDevice, bool json)
    {
        bool isChanged = true;
        using (change.Lock())
        {
            if (vm is not null)
            {
                RemoveVm(vm);
            }
            else
            {
                isChanged = isByDevice ? RemoveDevices() : RemovePorts();
            }
        }

        bool isKeptByRule = vm is null && change.WarnOfDeviceRules(change.Load().Config, Sockets, wanted: null);
        if (isKeptByRule && !isChanged)
        {
            return context.Terminal.Fail("a rule keeps a device from the host; nothing was changed");
        }

        return await change.ApplyAsync(names.ConvertAll(name => name.Text), isChanged, json);
    }

    private void RemoveVm(string name)
    {
        var (config, source) = change.Load();
        var vm = BackEnds.FindEntry(config, name) ?? throw Reports.NoSuchVm(config, name);
        change.Save(source, new ConfigEditor(change.Folder).RemoveVm(source.Text, vm.Name));
        names.AddRange(vm.Ports.Select(entry => entry.Name));
        context.Terminal.Remark($"Removed {vm.Name} from {change.Path}.");
        if (config.Switch is not null && change.Load().Config.Switch is null)
        {
            context.Terminal.Remark("Removed the switch too, as it has no other VM.");
        }
    }

    /// <summary>Returns whether it had to change the file.</summary>
    private bool RemoveDevices()
    {
        var (config, source) = change.Load();
        var devices = DeviceAssignment.DevicesIn(new HostSnapshot(context.Sysfs, config), Sockets);
        bool NamesOne(Rule rule) => devices.Exists(device => rule.Matches(device.Usb, _topology));
        var found = config
            .Vms.SelectMany(vm => vm.Devices.Where(NamesOne), (vm, rule) => $"{rule} from {vm.Name}")
            .ToList();
        if (found.Count == 0)
        {
            context.Terminal.Remark("No 'devices' rule names these devices.");
            return false;
        }

        change.Save(source, new ConfigEditor(change.Folder).RemoveDevices(source.Text, NamesOne));
        found.ForEach(rule => context.Terminal.Remark($"Removed {rule} in {change.Path}."));
        return true;
    }

    /// <summary>Returns whether it had to change the file.</summary>
    private bool RemovePorts()
    {
        var (config, source) = change.Load();
        foreach (var name in names)
        {
            RefuseIfOnlyCovered(name, config);
        }

        if (!config.PortEntries.Any(IsNamed))
        {
            context.Terminal.Remark("No VM lists these sockets.");
            return false;
        }

        change.Save(source, new ConfigEditor(change.Folder).RemovePorts(source.Text, IsNamed));
        foreach (var vm in config.Vms)
        {
            RemarkOnRemoval(vm.Ports, vm.Name);
        }

        RemarkOnRemoval(config.Switch?.Ports ?? [], "the switch");
        return true;
    }

    private void RemarkOnRemoval(IReadOnlyList<PortEntry> ports, string owner)
    {
        string entries = string.Join(", ", ports.Where(IsNamed).Select(entry => entry.Name));
        if (entries != "")
        {
            context.Terminal.Remark($"Removed {entries} from {owner} in {change.Path}.");
        }
    }

    private bool IsNamed(PortEntry entry) => names.Exists(name => Covers(name, entry.Name));

    /// <summary>A name stands for both halves of its socket and all below. One whose controller is gone stands for itself.</summary>
    private bool Covers(PortName name, PortName other)
    {
        if (_topology.Resolve(name).Port is { } port && _topology.Resolve(other).Port is { } below)
        {
            return _topology.Covering(below).Contains(port);
        }

        return name == other;
    }

    /// <summary>Taking out the hub above it would take more than was asked for.</summary>
    private void RefuseIfOnlyCovered(PortName name, Configuration config)
    {
        if (config.PortEntries.Any(entry => Covers(name, entry.Name)))
        {
            return;
        }

        foreach (var vm in config.Vms)
        {
            if (vm.Ports.FirstOrDefault(entry => Covers(entry.Name, name) && !IsNamed(entry)) is { } above)
            {
                throw VarlinkException.Failed(
                    $"{vm.Name} has {name} as part of {above.Name}; unassign that, or add 'exclude: {{port: {name}}}' to {vm.Name}. Nothing was changed"
                );
            }
        }
    }
}
