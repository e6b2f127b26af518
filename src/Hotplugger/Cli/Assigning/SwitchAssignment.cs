using Hotplugger.Config;
using Hotplugger.Config.Editing;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Usb.Wiring;

namespace Hotplugger.Cli.Assigning;

/// <summary>The edit of <c>assign --switch</c>.</summary>
/// <param name="hotkey">Null to leave it as it is.</param>
internal sealed class SwitchAssignment(Context context, Chord? hotkey)
{
    /// <summary>Returns whether it had to change the file.</summary>
    /// <param name="findVm">Gives the VM as the config has it, or as it is to be added.</param>
    public bool Edit(ConfigChange change, Func<Configuration, VmConfig> findVm, IReadOnlyList<ChosenSocket> sockets)
    {
        var (config, source) = change.Load();
        var vm = findVm(config);
        var matcher = new Matcher(config, new Topology(context.Sysfs));
        var fresh = sockets.DistinctBy(socket => socket.Port).Where(socket => !matcher.IsSwitched(socket.Port));
        List<NewPort> ports = [.. fresh.Select(socket => new NewPort(socket.Name, socket.DeviceName))];

        var editor = new ConfigEditor(change.Folder);
        string text = source.Text;
        if (config.Find(vm.Name) is null)
        {
            text = change.Checked(editor.AddPorts(text, vm, []));
        }

        if (ports.Count > 0)
        {
            text = change.Checked(editor.AddSwitchPorts(text, ports));
        }

        var joining = Joining(config, vm);
        if (joining.Count > 0)
        {
            text = change.Checked(editor.AddToSwitchOrder(text, joining));
        }

        if (hotkey is { } chord && chord != (config.Switch?.Hotkey ?? Chord.None))
        {
            text = change.Checked(editor.SetHotkey(text, chord));
        }

        if (text == source.Text)
        {
            context.Terminal.Remark("The switch is set up like this already.");
            return false;
        }

        change.Save(source, text);
        context.Terminal.Remark($"Set up the switch in {change.Path}. 'hotplugger switch' moves its sockets on.");
        if (joining.Count > 0)
        {
            string places = string.Join(", ", (config.Switch?.Between ?? []).Concat(joining));
            context.Terminal.Remark(
                $"It goes between {places}, as 'between' now says. To add a VM, assign that with --switch too."
            );
        }

        return true;
    }

    /// <summary>What is to be added to <c>between</c>. Without that key, the keyboard would go to every VM, also to a headless server.</summary>
    private static List<string> Joining(Configuration config, VmConfig vm)
    {
        if (config.Switch is { Between: { Count: > 0 } between })
        {
            return between.Contains(vm.Name) ? [] : [vm.Name];
        }

        return [SwitchConfig.Host, vm.Name];
    }
}
