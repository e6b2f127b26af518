using Hotplugger.Control;
using Hotplugger.Control.Varlink;
using Hotplugger.Pipeline;
using Hotplugger.Pipeline.Matching;

namespace Hotplugger.Cli.Assigning;

/// <summary>Offers the sockets that have something in them, and reads the user's choice.</summary>
internal sealed class SocketPicker(Terminal terminal, HostSnapshot host)
{
    /// <summary>None if the user cancels.</summary>
    public List<ChosenSocket> Pick()
    {
        // A USB 3 hub is one device on each half.
        List<NamedDevice> devices = [.. host.Devices.DistinctBy(device => host.Topology.SocketOf(device.Usb.Port))];
        if (devices.Count == 0)
        {
            throw VarlinkException.Failed("nothing is plugged in; name a socket from 'hotplugger ports'");
        }

        Offer(devices);
        while (true)
        {
            string[] words = terminal
                .Ask("Which sockets? Type their numbers, or nothing to cancel:")
                .Split([' ', ','], StringSplitOptions.RemoveEmptyEntries);
            List<int> numbers = [.. words.Select(word => int.TryParse(word, out int number) ? number : 0)];
            if (numbers.TrueForAll(number => number >= 1 && number <= devices.Count))
            {
                return numbers.ConvertAll(number => Choose(devices[number - 1]));
            }

            terminal.Remark($"Type numbers from 1 to {devices.Count}, with spaces between them.");
        }
    }

    private ChosenSocket Choose(NamedDevice device) => ChosenSocket.Of(device.Usb.Port, host.Topology, device.Usb.Name);

    private void Offer(List<NamedDevice> devices)
    {
        var table = new Table("NO.", "PORT", "OWNER", "DEVICE");
        foreach (var (index, device) in devices.Index())
        {
            var owners = host.Matcher.OwnerOf(device.Usb).Vms;
            var owner = owners.Count == 0 ? new Cell("host", Tint.Dim) : string.Join(',', owners.Select(vm => vm.Name));
            string? note = device.Usb.IsHub ? "A hub stands for all that is plugged into it." : null;
            table.Add([$"{index + 1}", device.Usb.Port.ToString(), owner, Cell.Of(DeviceInfo.Of(device))], note);
        }

        // The list belongs to the question, and stdout may be going elsewhere.
        table.Print(terminal with { Out = terminal.Error });
    }
}
