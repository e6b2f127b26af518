using System.CommandLine;
using System.Text.Json.Nodes;

namespace Hotplugger.Cli;

/// <summary>attach, detach, replug and reset, which differ only in what they ask the daemon.</summary>
internal static class MoveVerbs
{
    public static Command Attach(Context context)
    {
        var (port, vm) = (Verbs.PortArgument(required: true), Verbs.VmArgument());
        return Moving(context, new("attach", "Give a port to a VM, until 'reset' or a reboot") { port, vm }, "Attach",
            parsed => new() { ["port"] = parsed.GetValue(port), ["vm"] = parsed.GetValue(vm) });
    }

    public static Command Detach(Context context)
    {
        var port = Verbs.PortArgument(required: false);
        var vm = new Option<string>("--vm") { Description = "Take all devices out of this VM, as before a migration", HelpName = "VM" };
        var command = new Command("detach", "Give a port to the host, until 'reset' or a reboot") { port, vm };
        command.Validators.Add(result =>
        {
            if ((result.GetResult(port)?.Tokens.Count > 0) == (result.GetResult(vm) is not null)) result.AddError("name either a PORT or --vm VM");
        });
        return Moving(context, command, "Detach", parsed => new() { ["port"] = parsed.GetValue(port), ["vm"] = parsed.GetValue(vm) });
    }

    public static Command Replug(Context context)
    {
        var port = Verbs.PortArgument(required: true);
        return Moving(context, new("replug", "Give the guest a fresh plug of what is in a port") { port }, "Replug", parsed => new() { ["port"] = parsed.GetValue(port) });
    }

    public static Command Reset(Context context)
    {
        var port = Verbs.PortArgument(required: false);
        return Moving(context, new("reset", "Go back to the config, for one port or all") { port }, "Reset", parsed => new() { ["port"] = parsed.GetValue(port) });
    }

    private static Command Moving(Context context, Command command, string method, Func<ParseResult, JsonObject> parameters)
    {
        var json = Verbs.JsonOption();
        command.Add(json);
        command.SetAction(async (parsed, _) =>
        {
            var reply = await context.Daemon.CallAsync(method, parameters(parsed));
            if (parsed.GetValue(json)) context.Terminal.Print(reply);
            else if (!StatusVerb.PrintDevices(context.Terminal, reply)) context.Terminal.Remark("Done. No device had to move; this holds for those plugged in later.");
            return ExitStatus.Done;
        });
        return command;
    }
}
