using Hotplugger.Config;
using Hotplugger.Control.Methods;
using Hotplugger.Control.Varlink;
using Hotplugger.Pipeline;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Usb;
using Hotplugger.Usb.Naming;
using Hotplugger.Usb.Wiring;
using Hotplugger.Vms;

namespace Hotplugger.Cli.Assigning;

/// <summary>The edits of <c>unassign</c>. A refusal is a <see cref="VarlinkException"/>.</summary>
internal sealed class Unassignment(Terminal terminal, Draft draft, List<PortName> names)
{
    private readonly Topology _topology = draft.Before.Topology;

    private List<UsbPort> Sockets => [.. names.Select(name => _topology.Resolve(name).Port).OfType<UsbPort>()];

    /// <summary>Names the <c>devices</c> rule that gives the device to another than the one it is meant for. Returns whether there is one.</summary>
    /// <param name="wanted">Null for the host.</param>
    public static bool WarnOfRule(Terminal terminal, HostSnapshot host, NamedDevice device, string? wanted)
    {
        var owners = host.Matcher.OwnerOf(device.Usb).Vms;
        if (
            owners is not [var owner, ..]
            || owner.Name == wanted
            || owner.Devices.FirstOrDefault(rule => rule.Matches(device.Usb, host.Topology)) is not { } deciding
        )
        {
            return false;
        }

        terminal.Remark(
            $"Warning: {device} goes to {owner.Name} all the same, by the rule {deciding} on line {deciding.Place.Line}. "
                + $"To take that rule out, run 'hotplugger unassign {device.Port} --device'."
        );
        return true;
    }

    public void RemoveVm(string name)
    {
        var before = draft.Config;
        var vm = BackEnds.FindEntry(before, name) ?? throw Reports.NoSuchVm(before, name);
        draft.Edit((editor, text) => editor.RemoveVm(text, vm.Name));
        draft.Sockets.AddRange(vm.Ports.Select(entry => entry.Name.Text));
        draft.Changes.Add($"Removed {vm.Name} from {draft.Path}.");
        if (before.Switch is not null && draft.Config.Switch is null)
        {
            draft.Changes.Add("Removed the switch too, as it has no other VM.");
        }
    }

    public void RemoveDevices()
    {
        var devices = draft.DevicesIn(Sockets);
        List<NamedDevice> others = [.. draft.Before.Devices.Except(devices).Where(device => !device.Usb.IsHub)];
        bool NamesNoOther(Rule rule) => !others.Exists(other => rule.Matches(other.Usb, _topology));
        bool NamesJustThese(Rule rule) =>
            devices.Exists(device => rule.Matches(device.Usb, _topology)) && NamesNoOther(rule);

        draft.Changes.AddRange(
            draft.Config.Vms.SelectMany(
                vm => vm.Devices.Where(NamesJustThese),
                (vm, rule) => $"Removed {rule} from {vm.Name} in {draft.Path}."
            )
        );
        draft.Edit((editor, text) => editor.RemoveDevices(text, NamesJustThese));
        devices.ForEach(device => AddExceptions(device, others));
        draft.Sockets.AddRange(names.Select(name => name.Text));
        if (!draft.IsChanged)
        {
            terminal.Remark("No 'devices' rule names these devices.");
        }
    }

    public void RemovePorts()
    {
        var before = draft.Config;
        names.ForEach(name => RefuseIfOnlyCovered(name, before));
        draft.Edit((editor, text) => editor.RemovePorts(text, config => config.PortEntries.Where(IsNamed)));
        draft.Sockets.AddRange(names.Select(name => name.Text));
        foreach (
            var (owner, ports) in before
                .Vms.Select(vm => (vm.Name, vm.Ports))
                .Append(("the switch", before.Switch?.Ports ?? []))
        )
        {
            if (ports.Any(IsNamed))
            {
                draft.Changes.Add(
                    $"Removed {string.Join(", ", ports.Where(IsNamed).Select(entry => entry.Name))} from {owner} in {draft.Path}."
                );
            }
        }

        int kept = Sockets
            .SelectMany(draft.After.DevicesIn)
            .Distinct()
            .Count(device => WarnOfRule(terminal, draft.After, device, wanted: null));
        if (!draft.IsChanged)
        {
            terminal.Remark(
                kept == 0
                    ? "No VM lists these sockets."
                    : throw VarlinkException.Failed("a rule keeps a device from the host; nothing was changed")
            );
        }
    }

    /// <summary>For the rules that are left, which also name other devices.</summary>
    private void AddExceptions(NamedDevice device, List<NamedDevice> others)
    {
        var exception = Rule.For(device.Usb);
        while (
            draft.Config.Vms.SelectMany(vm => vm.Devices).FirstOrDefault(rule => rule.Matches(device.Usb, _topology))
                is { } rule
        )
        {
            var alsoNamed = others.FindAll(other => rule.Matches(other.Usb, _topology));
            string why = $"the rule {rule} on line {rule.Place.Line} also names {alsoNamed[0]}";
            if (alsoNamed.Exists(other => exception.Matches(other.Usb, _topology)))
            {
                throw VarlinkException.Failed(
                    $"{why}, and only their ports tell them apart; add 'except: {{port: {device.Port}}}' to it. Nothing was changed"
                );
            }

            if (terminal.In is null)
            {
                throw VarlinkException.Failed(
                    $"{why}; add 'except: {exception}' to it, or run this at a terminal. Nothing was changed"
                );
            }

            if (
                !terminal.Confirm(
                    $"{device} cannot simply be taken out, as {why}. Add an 'except' for it?",
                    byDefault: true
                )
            )
            {
                throw HostsNeeds.Cancelled;
            }

            draft.Edit((editor, text) => editor.AddException(text, rule, device.Usb));
            draft.Changes.Add($"Added 'except: {exception}' to {rule} in {draft.Path}.");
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
