using System.CommandLine;
using System.Text.Json.Nodes;
using Hotplugger.Control;
using Hotplugger.Pipeline;

namespace Hotplugger.Cli;

internal static class MonitorVerb
{
    public static Command Create(Context context)
    {
        var json = Verbs.JsonOption();
        var command = new Command("monitor", "Name each socket as you plug something into it") { json };
        command.SetAction(async (parsed, _) =>
        {
            var plugs = await CollectAsync(context, parsed.GetValue(json));
            if (!parsed.GetValue(json)) PrintYaml(context.Terminal, plugs);
            return ExitStatus.Done;
        });
        return command;
    }

    /// <summary>The first plug of each socket, leaving out those that a hub plugged in earlier covers.</summary>
    private static async Task<List<Plug>> CollectAsync(Context context, bool json)
    {
        var terminal = context.Terminal;
        var plugs = new List<Plug>();
        var watcher = new PlugWatcher(context.Sysfs, plug =>
        {
            Show("plugged", '+', plug);
            if (!plugs.Exists(seen => $"{plug.Socket}.".StartsWith($"{seen.Socket}.", StringComparison.Ordinal))) plugs.Add(plug);
        }, plug => Show("unplugged", '-', plug));

        await watcher.RunAsync(() => terminal.Remark(context.Sysfs.Buses().Count == 0
            ? $"Waiting: {PortWarnings.NoUsb}. Press Ctrl-C to end."
            : "Plug something into each socket that you want, then press Ctrl-C."));
        if (terminal.Width is not null) terminal.Error.WriteLine();
        if (plugs.Count == 0) terminal.Remark("Nothing was plugged in.");
        return plugs;

        void Show(string what, char sign, Plug plug)
        {
            if (json) terminal.Print(new JsonObject { ["event"] = what, ["socket"] = plug.Socket, ["device"] = DeviceJson.Of(plug.Device, plug.Socket) }, oneLine: true);
            else terminal.Remark($"{sign} {plug.Socket}  {plug.Device.Id}  {terminal.Fit(plug.Device.Name, plug.Socket.Length + 15)}");
        }
    }

    private static void PrintYaml(Terminal terminal, List<Plug> plugs)
    {
        if (plugs.Count == 0) return;
        terminal.Remark("Paste this below a VM's name in the config:");
        terminal.Out.WriteLine("    ports:");
        foreach (var plug in plugs) terminal.Out.WriteLine($"      - {plug.Socket}  # {plug.Device.Name}");
    }
}
