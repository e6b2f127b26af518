using System.CommandLine;
using System.CommandLine.Help;
using System.CommandLine.Invocation;
using System.CommandLine.Parsing;
using Hotplugger.Config;
using Hotplugger.Control;
using Hotplugger.Usb;

namespace Hotplugger.Cli;

/// <summary>What a verb works with.</summary>
internal sealed record Context(Terminal Terminal, Sysfs Sysfs, DaemonClient Daemon);

internal static class Verbs
{
    public static Option<bool> JsonOption() => new("--json") { Description = "Print JSON" };

    public static Option<string> ConfigOption() =>
        new("--config") { Description = "The config file", HelpName = "FILE", DefaultValueFactory = _ => Configuration.DefaultPath };

    public static Argument<string?> PortArgument(bool required) =>
        new("PORT") { Description = "A name from 'hotplugger ports'", Arity = required ? ArgumentArity.ExactlyOne : ArgumentArity.ZeroOrOne };

    public static Argument<string> VmArgument() => new("VM") { Description = "A VM's name in the config" };

    public static Command All(Context context) => Root("hotplugger", "Gives physical USB sockets to QEMU and libvirt VMs",
    [
        StatusVerb.Create(context),
        PortsVerb.Create(context),
        MonitorVerb.Create(context),
        CheckVerb.Create(context),
        ReloadVerb.Create(context),
        DoctorVerb.Create(context),
        MoveVerbs.Attach(context),
        MoveVerbs.Detach(context),
        MoveVerbs.Replug(context),
        MoveVerbs.Reset(context),
        EventsVerb.Create(context),
        QmpVerb.Create(context),
        CompleteVerb.Create(context),
    ]);

    public static Command Root(string name, string description, IEnumerable<Command> verbs)
    {
        var root = new Command(name, description) { new HelpOption(), new VersionOption() };
        foreach (var verb in verbs) root.Add(verb);
        return root;
    }

    public static async Task<int> RunAsync(Command root, string[] arguments, Terminal terminal)
    {
        if (root.Action is null && arguments is [] or ["help"]) arguments = ["--help"];
        var parsed = root.Parse(arguments, new ParserConfiguration { ResponseFileTokenReplacer = null });
        // The library takes a mistyped option for an argument.
        string? stray = parsed.Tokens.TakeWhile(token => token.Type != TokenType.DoubleDash)
            .FirstOrDefault(token => token is { Type: TokenType.Argument, Value: ['-', '-', ..] })?.Value;
        if (parsed.Action is not ParseErrorAction && stray is null) return await InvokeAsync(parsed, terminal);

        var command = parsed.CommandResult.Command;
        string problem = (stray ?? parsed.UnmatchedTokens.ElementAtOrDefault(0)) is { } token
            ? $"'{token}' is not {(command.Subcommands.Count > 0 && !token.StartsWith('-') ? "a verb" : "expected here")}"
            : parsed.Errors[0].SymbolResult is ArgumentResult { Tokens: [], Argument.Name: var missing } ? $"{missing} is missing"
            : parsed.Errors[0].Message.TrimEnd('.');
        return terminal.Fail($"{problem}; see '{root.Name} {(command == root ? "" : command.Name + " ")}--help'", ExitStatus.BadUsage);
    }

    private static async Task<int> InvokeAsync(ParseResult parsed, Terminal terminal)
    {
        try
        {
            // The library would catch Ctrl-C, which 'monitor' needs for itself.
            return await parsed.InvokeAsync(new() { Output = terminal.Out, Error = terminal.Error, ProcessTerminationTimeout = null, EnableDefaultExceptionHandler = false });
        }
        catch (NoDaemonException e)
        {
            return terminal.Fail(e.Message, ExitStatus.NoDaemon);
        }
        catch (VarlinkException e) when (e.Error == VarlinkException.PermissionDenied)
        {
            return terminal.Fail(parsed.CommandResult.Command.Name == "qmp" ? "this needs root; use sudo" : $"this needs root or the group '{ControlSocket.Group}'; use sudo");
        }
        catch (VarlinkException e)
        {
            return terminal.Fail(e.Message, e.Error == VarlinkException.InvalidPort ? ExitStatus.BadUsage : ExitStatus.Failed);
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException)
        {
            return terminal.Fail(e.Message);
        }
    }
}
