using System.CommandLine;
using Hotplugger.Cli.Reporting;
using Hotplugger.Config;
using Hotplugger.Config.Parsing;
using Hotplugger.Control;
using Hotplugger.Control.Methods;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Pipeline.Ports;

namespace Hotplugger.Cli.Inspecting;

internal static class PortsVerb
{
    private const string UnpairedMark = " ?";

    public static Command Create(Context context)
    {
        var config = Verbs.ConfigOption();
        var json = Verbs.JsonOption();
        var report = new Option<string>("--report")
        {
            Description = "Show those of the host that made this 'hotplugger report'",
            HelpName = "FILE",
        };
        var command = new Command("ports", "Show the host's sockets and whose they are") { config, json, report };
        command.SetAction(
            async (parsed, _) =>
            {
                string? path = parsed.WasGiven(config) ? parsed.GetValue(config) : null;
                var tree = parsed.GetValue(report) is { } file
                    ? ReadReport(context, file, path)
                    : await ReadHostAsync(context, path);
                if (tree.Sockets.Count == 0)
                {
                    context.Terminal.Remark($"No sockets: {PortWarnings.NoUsb}.");
                }

                if (parsed.GetValue(json))
                {
                    context.Terminal.Print(tree, PublicJson.Default.SocketsReply);
                }
                else if (tree.Sockets.Count > 0)
                {
                    Print(context.Terminal, tree);
                }

                return ExitStatus.Done;
            }
        );
        return command;
    }

    public static SocketsReply SocketsOf(HostSnapshot host)
    {
        var devices = host.Devices.ToDictionary(
            device => device.Usb.Port,
            device => new PluggedDevice(device, Status: null)
        );
        return new SocketTree(host.Topology, host.Matcher, devices).List();
    }

    /// <param name="configPath">Null for the daemon's.</param>
    private static async Task<SocketsReply> ReadHostAsync(Context context, string? configPath)
    {
        if (configPath is not null)
        {
            return SocketsOf(new HostSnapshot(context.Sysfs, LoadConfig(context, configPath)));
        }

        try
        {
            return await context.Daemon.CallAsync(DaemonInterface.ListSockets, new NoParameters());
        }
        catch (NoDaemonException)
        {
            return await ReadHostAsync(context, Configuration.DefaultPath);
        }
    }

    /// <param name="configPath">Null for the report's own.</param>
    private static SocketsReply ReadReport(Context context, string file, string? configPath)
    {
        var replay = Replay.Load(file);
        return SocketsOf(
            configPath is null ? replay.ToHost() : new HostSnapshot(replay.Tree, LoadConfig(context, configPath))
        );
    }

    private static Configuration LoadConfig(Context context, string path)
    {
        var config = ConfigReader.Load(path).Config;
        if (config is null && (path != Configuration.DefaultPath || File.Exists(path)))
        {
            context.Terminal.Remark(
                $"Owners are not shown, as the config does not load; see 'hotplugger check {path}'."
            );
        }

        return config ?? Configuration.Empty;
    }

    private static void Print(Terminal terminal, SocketsReply tree)
    {
        var table = new Table("SOCKET", "KERNEL", "OWNER", "DEVICE") { Optional = "KERNEL" };
        AddRows(table, tree.Sockets, depth: 0);
        table.Print(terminal);
        if (HasUnpaired(tree.Sockets))
        {
            terminal.Out.WriteLine();
            terminal.Say($"{UnpairedMark.Trim()} {PortWarnings.Unpaired}; {PortWarnings.HowToPair}.");
        }
    }

    private static bool HasUnpaired(IReadOnlyList<SocketInfo> sockets) =>
        sockets.Any(socket => socket.Unpaired || HasUnpaired(socket.Sockets));

    /// <summary>Each socket, followed by those below it.</summary>
    private static void AddRows(Table table, IReadOnlyList<SocketInfo> sockets, int depth)
    {
        foreach (var socket in sockets)
        {
            string halves = string.Join('+', socket.Halves.Select(half => half.Kernel));
            var device = socket.Devices.Count > 0 ? Cell.Of(socket.Devices[0]) : Cell.Nothing;
            string name = socket.Unpaired ? socket.Name + UnpairedMark : socket.Name;
            table.Add([new string(' ', depth) + name, halves, OwnerCell(socket), device]);
            AddRows(table, socket.Sockets, depth + 1);
        }
    }

    private static Cell OwnerCell(SocketInfo socket)
    {
        if (socket.Owner is not { } owner)
        {
            return new Cell("host", Tint.Dim);
        }

        if (socket.State is not { } state)
        {
            return owner;
        }

        return Cell.Of(state) with
        {
            Text = state == ReportedState.Attached ? owner : $"{owner} ({state.Word()})",
        };
    }
}
