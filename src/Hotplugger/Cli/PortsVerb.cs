using System.CommandLine;
using System.Text.Json;
using Hotplugger.Config;
using Hotplugger.Control;
using Hotplugger.Pipeline;
using Hotplugger.Usb;

namespace Hotplugger.Cli;

internal static class PortsVerb
{
    public static Command Create(Context context)
    {
        var (config, json) = (Verbs.ConfigOption(), Verbs.JsonOption());
        var command = new Command("ports", "Show the host's sockets and whose they are") { config, json };
        command.SetAction(async (parsed, _) =>
        {
            var tree = (parsed.GetResult(config) is { Implicit: false } ? null : await context.Daemon.TryCallAsync("ListSockets"))
                ?? ReadWithoutDaemon(context, parsed.GetRequiredValue(config));
            if (!Sockets(tree).Any()) context.Terminal.Remark($"No sockets: {PortWarnings.NoUsb}.");
            if (parsed.GetValue(json)) context.Terminal.Print(tree);
            else if (Sockets(tree).Any()) Print(context.Terminal, tree);
            return ExitStatus.Done;
        });
        return command;
    }

    /// <summary>Each socket, followed by those below it.</summary>
    private static IEnumerable<(JsonElement Socket, int Depth)> Sockets(JsonElement parent, int depth = 0) =>
        parent.Member("sockets").Items().SelectMany(socket => Sockets(socket, depth + 1).Prepend((socket, depth)));

    private static JsonElement ReadWithoutDaemon(Context context, string path)
    {
        var config = ConfigReader.Load(path).Config;
        if (config is null && (path != Configuration.DefaultPath || File.Exists(path)))
            context.Terminal.Remark($"Owners are not shown, as the config does not load; see 'hotplugger check {path}'.");
        var topology = new Topology(context.Sysfs);
        return new SocketTree(topology, new Claims(config ?? new([]), topology), new Dictionary<DeviceKey, DeviceStatus?>()).ToJson().ToElement();
    }

    private static void Print(Terminal terminal, JsonElement tree)
    {
        var table = new Table("SOCKET", "KERNEL", "OWNER", "DEVICE");
        foreach (var (socket, depth) in Sockets(tree))
        {
            var (owner, state) = (socket.Member("owner").Text(), socket.Member("state").Text());
            table.Add(
                new string(' ', depth) + socket.Member("name").Text(),
                string.Join('+', socket.Member("halves").Items().Select(half => half.Member("kernel").Text())),
                owner is null ? new Cell("host", Tint.Dim) : state is null ? owner : Cell.OfState(state) with { Text = state == "attached" ? owner : $"{owner} ({state})" },
                socket.Member("devices").Items().FirstOrDefault().Member("name").Text());
        }
        table.Print(terminal);
    }
}
