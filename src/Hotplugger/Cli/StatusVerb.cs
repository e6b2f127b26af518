using System.CommandLine;
using System.Text.Json;
using Hotplugger.Config;
using Hotplugger.Pipeline;

namespace Hotplugger.Cli;

internal static class StatusVerb
{
    public static Command Create(Context context)
    {
        var (port, json) = (Verbs.PortArgument(required: false), Verbs.JsonOption());
        var command = new Command("status", "Show where each device is, and why") { port, json };
        command.SetAction(async (parsed, _) =>
        {
            string? name = parsed.GetValue(port);
            var reply = await (name is null ? context.Daemon.CallAsync("GetStatus") : context.Daemon.CallAsync("GetPort", new() { ["port"] = name }));
            if (parsed.GetValue(json)) context.Terminal.Print(reply);
            else if (name is null) PrintAll(context.Terminal, reply);
            else PrintPort(context.Terminal, reply);
            return ExitStatus.Done;
        });
        return command;
    }

    /// <summary>Prints a reply's devices, hubs left out. False if there are none.</summary>
    public static bool PrintDevices(Terminal terminal, JsonElement reply)
    {
        var statuses = reply.Member("devices").Items().Where(status => !status.Member("device").Member("hub").IsTrue()).ToList();
        var table = new Table("PORT", "STATE", "VM", "DEVICE");
        foreach (var status in statuses)
        {
            var device = status.Member("device");
            table.Add(device.Member("port").Text(), Cell.OfState(status.Member("state").Text()), status.Member("vm").Text(), device.Member("name").Text());
            // Most of a host's devices have this reason, so it is given once, below the table.
            if (status.Member("reason").Text() is var reason && reason != Claim.None.Rule) table.Note(reason);
        }
        if (statuses.Count > 0) table.Print(terminal);
        return statuses.Count > 0;
    }

    private static void PrintAll(Terminal terminal, JsonElement status)
    {
        if (status.Member("problems").Items().Any()) terminal.Remark("The last reload was rejected, so an older config is in force:");
        foreach (var problem in status.Member("problems").Items()) terminal.Remark($"{problem}");

        var vms = new Table("VM", "STATE", "ADDRESS");
        var detached = status.Member("overrides").Member("detached_vms").Items().Select(name => name.Text()).ToList();
        foreach (var vm in status.Member("vms").Items())
        {
            string? name = vm.Member("name").Text();
            vms.Add(name, Cell.OfState(vm.Member("state").Text()), vm.Member("address").Text());
            vms.Note(vm.Member("reason").Text() ?? (detached.Contains(name) ? "detached by hand; 'hotplugger reset' ends that" : null));
        }
        if (status.Member("vms").Items().Any()) vms.Print(terminal);
        else terminal.Say($"{status.Member("config")} has no VM yet.");

        terminal.Out.WriteLine();
        if (!PrintDevices(terminal, status)) terminal.Say("No USB device is plugged in.");

        var notes = status.Member("overrides").Member("ports").Items().Select(entry => $"By hand: {entry.Member("port")} belongs to {entry.Member("vm").Text() ?? "the host"}.").ToList();
        if (status.Member("devices").Items().Any(device => device.Member("reason").Text() == Claim.None.Rule)) notes.Add($"host: {Claim.None.Rule}.");
        if (notes.Count > 0) terminal.Out.WriteLine();
        notes.ForEach(terminal.Say);
    }

    private static void PrintPort(Terminal terminal, JsonElement port)
    {
        string owners = string.Join(", then ", port.Member("vms").Items());
        foreach (var (label, text) in new[] { ("Port:  ", $"{port.Member("port")}"), ("Owner: ", owners is "" ? "the host" : owners), ("Rule:  ", $"{port.Member("rule")}") })
            terminal.Out.WriteLine(terminal.Wrap(text, label, new string(' ', label.Length)));
        terminal.Out.WriteLine();
        if (!PrintDevices(terminal, port)) terminal.Say(port.Member("devices").Items().Any() ? "Nothing but a hub is plugged in." : "Nothing is plugged in.");
    }
}
