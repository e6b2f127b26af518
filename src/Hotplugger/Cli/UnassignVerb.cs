using System.CommandLine;
using Hotplugger.Config;
using Hotplugger.Control;
using Hotplugger.Usb.Naming;
using Hotplugger.Usb.Wiring;

namespace Hotplugger.Cli;

internal sealed class UnassignVerb(Context context, ConfigChange change, List<PortName> names)
{
    private readonly Topology _topology = new(context.Sysfs);

    public static Command Create(Context context)
    {
        var ports = Verbs.PortsArgument(ArgumentArity.OneOrMore);
        var config = Verbs.ConfigOption();
        var json = Verbs.JsonOption();
        var command = new Command("unassign", "Give sockets back to the host for good") { ports, config, json };
        command.SetAction(
            (parsed, _) =>
            {
                List<PortName> names =
                [
                    .. parsed.GetRequiredValue(ports).Select(argument => NameOf(context, argument)),
                ];
                var change = new ConfigChange(context, parsed.GetRequiredValue(config));
                return new UnassignVerb(context, change, names).RunAsync(parsed.GetValue(json));
            }
        );
        return command;
    }

    private static PortName NameOf(Context context, string argument) =>
        PortName.Parse(PortArguments.ToPort(context.Sysfs, argument), out string problem)
        ?? throw VarlinkException.InvalidPort(problem);

    private async Task<int> RunAsync(bool json)
    {
        bool isChanged;
        using (change.Lock())
        {
            isChanged = Edit();
        }

        return await change.ApplyAsync(names.ConvertAll(name => name.Text), isChanged, json);
    }

    /// <summary>Returns whether it had to change the file.</summary>
    private bool Edit()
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

        string edited = new ConfigEditor(change.Folder).RemovePorts(source.Text, IsNamed)
            ?? throw VarlinkException.Failed(
                $"cannot take them out without changing more; edit {change.Path} by hand. It is unchanged"
            );
        (source with { Text = edited }).Replace(change.Path);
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
