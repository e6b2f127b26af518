using Hotplugger.Config;
using Hotplugger.Config.Editing;
using Hotplugger.Control.Varlink;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Usb;

namespace Hotplugger.Cli.Assigning;

/// <summary>The edits of <c>assign</c> and <c>monitor --assign</c>. A refusal is a <see cref="VarlinkException"/>.</summary>
internal sealed class Assignment(Context context, Draft draft, VmRequest request, IReadOnlyList<ChosenSocket> sockets)
{
    private readonly Terminal _terminal = context.Terminal;

    private VmConfig Vm => request.FindIn(draft);

    private List<UsbPort> Ports => [.. sockets.Select(socket => socket.Port).Distinct()];

    /// <param name="moves">The sockets are to be taken from other VMs, with no question.</param>
    public void AddPorts(bool moves)
    {
        TakeFromOthers(moves);
        var vm = Vm;
        var fresh = NewPorts(port => !draft.After.Matcher.VmsListing(port).Contains(vm));
        if (fresh.Count == 0)
        {
            _terminal.Remark($"{vm.Name} has these sockets already.");
        }
        else
        {
            string names = string.Join(", ", fresh.Select(port => port.Name));
            string advice =
                $"if others share the ports of {vm.Name}, move that anchor to a key such as 'x-shared' at the top, and write 'ports: [*ANCHOR, {names}]' for {vm.Name}";
            draft.Edit((editor, text) => editor.AddPorts(text, vm, fresh), advice);
            draft.Changes.Add(
                $"Added {(fresh.Count == 1 ? "1 socket" : $"{fresh.Count} sockets")} to {vm.Name} in {draft.Path}."
            );
        }

        Conclude(offersExclusion: true);
        RemarkOnPairing();
        RemarkOnOthersDevices();
    }

    public void AddDevices()
    {
        var vm = Vm;
        var host = draft.After;
        var chosen = draft.DevicesIn(Ports);
        var unnamed = chosen.Where(device => !vm.Devices.Any(rule => rule.Matches(device.Usb, host.Topology)));
        List<UsbDevice> fresh = [.. unnamed.Select(device => device.Usb).DistinctBy(device => $"{Rule.For(device)}")];
        foreach (var device in fresh)
        {
            var rule = Rule.For(device);
            if (host.Devices.Except(chosen).FirstOrDefault(other => rule.Matches(other.Usb, host.Topology)) is { } twin)
            {
                throw VarlinkException.Failed(
                    $"the rule {rule} would also fit {twin}; leave out --device to assign the socket. Nothing was changed"
                );
            }

            draft.Edit((editor, text) => editor.AddDevices(text, Vm, [device]));
            draft.Changes.Add(
                $"Added {rule} to the devices of {vm.Name} in {draft.Path}, so it gets {device.Name} in any socket."
            );
        }

        if (fresh.Count == 0)
        {
            _terminal.Remark($"{vm.Name} has these devices already.");
        }

        Conclude(offersExclusion: false);
        RemarkOnOthersDevices();
    }

    /// <param name="hotkey">Null to leave it as it is.</param>
    public void AddToSwitch(Chord? hotkey)
    {
        var vm = Vm;
        var before = draft.Config.Switch;
        if (draft.Config.Find(vm.Name) is null)
        {
            draft.Edit((editor, text) => editor.AddPorts(text, vm, []));
        }

        if (NewPorts(port => !draft.After.Matcher.IsSwitched(port)) is { Count: > 0 } fresh)
        {
            draft.Edit((editor, text) => editor.AddSwitchPorts(text, fresh));
        }

        // Without 'between', the keyboard would go to every VM, also to a headless server.
        var between = before?.Between ?? [];
        List<string> joining =
            between.Count == 0 ? [SwitchConfig.Host, vm.Name] : [.. new[] { vm.Name }.Except(between)];
        if (joining.Count > 0)
        {
            draft.Edit((editor, text) => editor.AddToSwitchOrder(text, joining));
            draft.Changes.Add(
                $"It goes between {string.Join(", ", between.Concat(joining))}, as 'between' now says. To add a VM, assign that with --switch too."
            );
        }

        if (hotkey is { } chord && chord != (before?.Hotkey ?? Chord.None))
        {
            draft.Edit((editor, text) => editor.SetHotkey(text, chord));
        }

        draft.Changes.Insert(
            0,
            draft.IsChanged
                ? $"Set up the switch in {draft.Path}. 'hotplugger switch' moves its sockets on."
                : "The switch is set up like this already."
        );
        Conclude(offersExclusion: true);
    }

    private List<NewPort> NewPorts(Func<UsbPort, bool> isNew) =>
        [
            .. sockets
                .DistinctBy(socket => socket.Port)
                .Where(socket => isNew(socket.Port))
                .Select(socket => new NewPort(socket.Name, socket.DeviceName)),
        ];

    private void TakeFromOthers(bool moves)
    {
        string own = Vm.Name;
        var topology = draft.After.Topology;
        foreach (var socket in sockets)
        {
            bool IsThere(PortEntry entry) =>
                topology.Resolve(entry.Name).Port is { } port && topology.SocketOf(port) == socket.Port;
            IEnumerable<VmConfig> OthersIn(Configuration config) =>
                config.Vms.Where(vm => vm.Name != own && vm.Ports.Any(IsThere));

            string others = string.Join(" and ", OthersIn(draft.Config).Select(vm => vm.Name));
            if (others == "")
            {
                continue;
            }

            if (
                moves
                || (
                    _terminal.In is not null
                    && _terminal.Confirm(
                        $"{socket.Name} is listed by {others}. Move it to {own}, and not share it?",
                        byDefault: true
                    )
                )
            )
            {
                draft.Edit(
                    (editor, text) =>
                        editor.RemovePorts(text, config => OthersIn(config).SelectMany(vm => vm.Ports).Where(IsThere))
                );
                draft.Changes.Add($"Removed {socket.Name} from {others} in {draft.Path}.");
            }
            else
            {
                _terminal.Remark($"Note: {own} shares {socket.Name} with {others}; --move takes it from there.");
            }
        }
    }

    private void Conclude(bool offersExclusion)
    {
        draft.Sockets.AddRange(sockets.Select(socket => socket.Name.Text));
        var questions = new HostsNeeds(context, draft);
        foreach (var device in questions.AskAboutUses(offersExclusion))
        {
            draft.Edit((editor, text) => editor.AddExclusions(text, Vm, [device]));
            draft.Changes.Add($"Excluded {device.Name} from {Vm.Name}.");
        }

        questions.AskAboutKeyboard(Vm.Name);
    }

    private void RemarkOnPairing()
    {
        var topology = draft.After.Topology;
        List<UsbPort> listed = [.. Vm.Ports.Select(entry => topology.Resolve(entry.Name).Port).OfType<UsbPort>()];
        foreach (var socket in sockets.Where(_ => draft.IsChanged))
        {
            if (PortWarnings.PairingWarning(socket.Port, listed, topology) is { } warning)
            {
                _terminal.Remark($"Note on {socket.Name}: {warning}.");
            }
        }
    }

    private void RemarkOnOthersDevices()
    {
        var forecast = new Forecast(draft);
        string own = Vm.Name;
        foreach (var device in Ports.SelectMany(draft.After.DevicesIn).Distinct())
        {
            string place = forecast.PlaceAfter(device);
            if (
                !Unassignment.WarnOfRule(_terminal, draft.After, device, own)
                && place != own
                && place != SwitchConfig.Host
            )
            {
                _terminal.Remark($"Note: {place} has {device}, and keeps it: {forecast.RuleFor(device)}.");
            }
        }
    }
}
