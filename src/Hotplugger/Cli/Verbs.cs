using System.CommandLine;
using System.CommandLine.Help;
using System.CommandLine.Invocation;
using System.CommandLine.Parsing;
using Hotplugger.Config;
using Hotplugger.Usb;

namespace Hotplugger.Cli;

/// <summary>What a verb works with.</summary>
internal sealed record Context(Terminal Terminal, Sysfs Sysfs);

internal static class Verbs
{
    public static Option<bool> JsonOption() => new("--json") { Description = "Print JSON" };

    public static Option<string> ConfigOption() =>
        new("--config") { Description = "The config file", HelpName = "FILE", DefaultValueFactory = _ => Configuration.DefaultPath };

    public static Command All(Context context) => Root("hotplugger", "Gives physical USB sockets to QEMU and libvirt VMs",
    [
        PortsVerb.Create(context),
        MonitorVerb.Create(context),
        CheckVerb.Create(context),
    ]);

    public static Command Root(string name, string description, IEnumerable<Command> verbs)
    {
        var root = new Command(name, description) { new HelpOption(), new VersionOption() };
        foreach (var verb in verbs) root.Add(verb);
        return root;
    }

    public static async Task<int> RunAsync(Command root, string[] arguments, Terminal terminal, CancellationToken stop = default)
    {
        if (root.Action is null && arguments is [] or ["help"]) arguments = ["--help"];
        var parsed = root.Parse(arguments, new ParserConfiguration { ResponseFileTokenReplacer = null });
        // The library takes a mistyped option for an argument.
        string? stray = parsed.Tokens.TakeWhile(token => token.Type != TokenType.DoubleDash)
            .FirstOrDefault(token => token is { Type: TokenType.Argument, Value: ['-', '-', ..] })?.Value;
        if (parsed.Action is not ParseErrorAction && stray is null)
        {
            // Verbs that run until Ctrl-C catch it themselves. The library would end them with status 130.
            return await parsed.InvokeAsync(
                new() { Output = terminal.Out, Error = terminal.Error, ProcessTerminationTimeout = null, EnableDefaultExceptionHandler = false }, stop);
        }

        var command = parsed.CommandResult.Command;
        string problem = (stray ?? parsed.UnmatchedTokens.ElementAtOrDefault(0)) is { } token
            ? $"'{token}' is not {(command.Subcommands.Count > 0 && !token.StartsWith('-') ? "a verb" : "expected here")}"
            : parsed.Errors[0].Message.TrimEnd('.');
        return terminal.Fail($"{problem}; see '{root.Name} {(command == root ? "" : command.Name + " ")}--help'", ExitStatus.BadUsage);
    }
}
