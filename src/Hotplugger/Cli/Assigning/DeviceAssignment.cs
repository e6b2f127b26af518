using Hotplugger.Config;
using Hotplugger.Config.Editing;
using Hotplugger.Control.Varlink;
using Hotplugger.Pipeline;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Usb;

namespace Hotplugger.Cli.Assigning;

/// <summary>The edit of <c>assign --device</c>.</summary>
internal sealed class DeviceAssignment(Context context)
{
    /// <exception cref="VarlinkException">A socket is empty.</exception>
    public static List<NamedDevice> DevicesIn(HostSnapshot host, IEnumerable<UsbPort> sockets)
    {
        var devices = new List<NamedDevice>();
        foreach (var socket in sockets)
        {
            var plugged = host.DevicesIn(socket);
            if (plugged.Count == 0)
            {
                throw VarlinkException.Failed(
                    $"nothing is plugged into {host.Topology.NameOf(socket)}, so there is no device to name; plug it in. Nothing was changed"
                );
            }

            devices.AddRange(plugged.Except(devices));
        }

        return devices;
    }

    /// <summary>Returns whether it had to change the file.</summary>
    /// <param name="findVm">Gives the VM as the config has it, or as it is to be added.</param>
    public bool Edit(ConfigChange change, Func<Configuration, VmConfig> findVm, IReadOnlyList<ChosenSocket> sockets)
    {
        var (config, source) = change.Load();
        var vm = findVm(config);
        var host = new HostSnapshot(context.Sysfs, config);
        var chosen = DevicesIn(host, sockets.Select(socket => socket.Port));
        var unnamed = chosen.Where(device => !vm.Devices.Any(rule => rule.Matches(device.Usb, host.Topology)));
        List<UsbDevice> fresh = [.. unnamed.Select(device => device.Usb).DistinctBy(device => $"{Rule.For(device)}")];
        if (fresh.Count == 0)
        {
            context.Terminal.Remark($"{vm.Name} has these devices already.");
            return false;
        }

        fresh.ForEach(device => RefuseIfAmbiguous(device, host, chosen));
        change.Save(source, new ConfigEditor(change.Folder).AddDevices(source.Text, vm, fresh));
        foreach (var device in fresh)
        {
            context.Terminal.Remark(
                $"Added {Rule.For(device)} to the devices of {vm.Name} in {change.Path}, so it gets {device.Name} in any socket."
            );
        }

        return true;
    }

    private static void RefuseIfAmbiguous(UsbDevice device, HostSnapshot host, List<NamedDevice> chosen)
    {
        var rule = Rule.For(device);
        if (host.Devices.Except(chosen).FirstOrDefault(other => rule.Matches(other.Usb, host.Topology)) is { } twin)
        {
            throw VarlinkException.Failed(
                $"the rule {rule} would also fit {twin}; leave out --device to assign the socket. Nothing was changed"
            );
        }
    }
}
