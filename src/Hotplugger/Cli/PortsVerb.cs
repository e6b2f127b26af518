using System.CommandLine;
using System.Text.Json.Nodes;
using Hotplugger.Config;
using Hotplugger.Control;
using Hotplugger.Pipeline;
using Hotplugger.Usb;

namespace Hotplugger.Cli;

internal sealed class PortsVerb(Terminal terminal, Topology topology, Func<UsbSocket, string?> ownerOf)
{
    public static Command Create(Context context)
    {
        var (config, json) = (Verbs.ConfigOption(), Verbs.JsonOption());
        var command = new Command("ports", "Show the host's USB sockets, what is in them and whose they are") { config, json };
        command.SetAction(parsed => Run(context, parsed.GetRequiredValue(config), parsed.GetValue(json)));
        return command;
    }

    private static int Run(Context context, string path, bool json)
    {
        var topology = new Topology(context.Sysfs);
        if (topology.Buses.Count == 0) context.Terminal.Remark($"No sockets: {PortWarnings.NoUsb}.");
        var config = ConfigReader.Load(path).Config;
        if (config is null && (path != Configuration.DefaultPath || File.Exists(path)))
            context.Terminal.Remark($"Owners are not shown, as the config does not load; see 'hotplugger check {path}'.");
        var claims = new Claims(config ?? new([]), topology);

        var verb = new PortsVerb(context.Terminal, topology, socket => Names(socket.Devices is [{ IsHub: false } device] ? claims.Of(device) : claims.OfPort(socket.Halves[0])));
        var sockets = SocketTree.Read(context.Sysfs, topology);
        if (json) context.Terminal.Print(new JsonObject { ["sockets"] = sockets.ToJson(verb.ToJson) });
        else if (sockets.Count > 0) verb.Print(sockets);
        return ExitStatus.Done;
    }

    private static string? Names(Claim claim) => claim.Vms.Count == 0 ? null : string.Join(",", claim.Vms.Select(vm => vm.Name));

    private void Print(List<UsbSocket> sockets)
    {
        var table = new Table("SOCKET", "KERNEL", "OWNER", "DEVICE");
        foreach (var socket in sockets.SelectMany(socket => socket.AndBelow()))
        {
            var port = socket.Halves[0];
            string? owner = ownerOf(socket);
            table.Add(
                new string(' ', port.Depth - 1) + topology.NameOf(port),
                string.Join('+', socket.Halves),
                new Cell(owner ?? "host", owner is null ? Tint.Dim : Tint.Green),
                socket.Devices is [var device, ..] ? device.Name : new Cell("-", Tint.Dim));
        }
        table.Print(terminal);
    }

    private JsonObject ToJson(UsbSocket socket) => new()
    {
        ["name"] = topology.NameOf(socket.Halves[0]),
        ["halves"] = socket.Halves.ToJson(half => new JsonObject { ["name"] = topology.NameOf(half), ["kernel"] = half.ToString(), ["devpath"] = topology.BusOf(half)?.DevPath(half) }),
        ["owner"] = ownerOf(socket),
        ["devices"] = socket.Devices.ToJson(device => DeviceJson.Of(device, topology.NameOf(device.Port))),
        ["sockets"] = socket.Below.ToJson(ToJson),
    };
}
