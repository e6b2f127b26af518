using System.CommandLine;
using System.CommandLine.Help;
using System.CommandLine.Invocation;
using System.CommandLine.Parsing;
using Hotplugger.Cli.Assigning;
using Hotplugger.Cli.Inspecting;
using Hotplugger.Cli.Reporting;
using Hotplugger.Cli.Services;
using Hotplugger.Cli.Steering;
using Hotplugger.Config;
using Hotplugger.Control;
using Hotplugger.Control.Varlink;
using Hotplugger.Pipeline;
using Hotplugger.Usb;

namespace Hotplugger.Cli;

/// <summary>What a verb works with.</summary>
internal sealed record Context(Terminal Terminal, Sysfs Sysfs, DaemonClient Daemon);

internal static class Verbs
{
    public const string PortHelp = "A name from 'hotplugger ports', or a device such as 046d:c52b or /dev/ttyUSB0";

    public static Option<bool> JsonOption() => new("--json") { Description = "Print JSON" };

    public static Option<bool> ForceOption() =>
        new("--force") { Description = "Take a disk from its VM also in the middle of a transfer" };

    public static Option<string> ConfigOption() =>
        new("--config")
        {
            Description = "The config file",
            HelpName = "FILE",
            DefaultValueFactory = _ => Configuration.DefaultPath,
        };

    public static bool WasGiven(this ParseResult parsed, Option option) =>
        parsed.GetResult(option) is { Implicit: false };

    public static Argument<string?> PortArgument(bool required) =>
        new("PORT") { Description = PortHelp, Arity = required ? ArgumentArity.ExactlyOne : ArgumentArity.ZeroOrOne };

    public static Argument<string[]> PortsArgument(ArgumentArity arity) =>
        new("PORT") { Description = PortHelp, Arity = arity };

    public static Argument<string> VmArgument() => new("VM") { Description = "A VM's name in the config" };

    public static Command All(Context context) =>
        Root(
            "hotplugger",
            "Gives physical USB sockets to QEMU, libvirt and Proxmox VMs",
            [
                StatusVerb.Create(context),
                PortsVerb.Create(context),
                AssignVerb.Create(context),
                UnassignVerb.Create(context),
                MonitorVerb.Create(context),
                CheckVerb.Create(context),
                ReloadVerb.Create(context),
                DoctorVerb.Create(context),
                ReportVerb.Create(context),
                SwitchVerb.Create(context),
                MoveVerbs.Attach(context),
                MoveVerbs.Detach(context),
                ReplugVerb.Create(context),
                MoveVerbs.Reset(context),
                EventsVerb.Create(context),
                QmpVerb.Create(context),
                CompleteVerb.Create(context),
                BeforeSleepVerb.Create(context),
                HotkeyVerbs.Read(context),
                HotkeyVerbs.Connect(context),
            ]
        );

    public static Command Root(string name, string description, IEnumerable<Command> verbs)
    {
        var root = new Command(name, description) { new HelpOption(), new VersionOption() };
        foreach (var verb in verbs)
        {
            root.Add(verb);
        }

        return root;
    }

    public static async Task<int> RunAsync(Command root, string[] arguments, Terminal terminal)
    {
        if (root.Action is null && arguments is [] or ["help"])
        {
            arguments = ["--help"];
        }
        else if (
            root.Action is null
            && arguments is ["help", var topic]
            && root.Subcommands.Any(verb => verb.Name == topic)
        )
        {
            arguments = [topic, "--help"];
        }
        else if (root.Action is null && arguments is ["help", var unknown])
        {
            arguments = [unknown];
        }

        // Left to find the width itself, the library would switch the terminal to keypad mode.
        foreach (var help in root.Options.Select(option => option.Action).OfType<HelpAction>())
        {
            help.MaxWidth = terminal.Width ?? int.MaxValue;
        }

        var parsed = root.Parse(arguments, new ParserConfiguration { ResponseFileTokenReplacer = null });
        if (parsed.Action is HelpAction && parsed.CommandResult.Command.Subcommands.Count > 0)
        {
            Overview.Print(root, terminal);
            return ExitStatus.Done;
        }

        terminal.FailsInJson = arguments.Contains("--json");
        if (UsageProblem(parsed) is not { } problem)
        {
            return await InvokeAsync(parsed, terminal);
        }

        var command = parsed.CommandResult.Command;
        string words = command == root ? root.Name : $"{root.Name} {command.Name}";
        return terminal.Fail($"{problem}; see '{words} --help'", FailureKind.BadUsage);
    }

    private static string? UsageProblem(ParseResult parsed)
    {
        // The library takes a mistyped option for an argument.
        var beforeDashes = parsed.Tokens.TakeWhile(token => token.Type != TokenType.DoubleDash);
        if (
            beforeDashes.FirstOrDefault(token =>
                token.Type == TokenType.Argument && token.Value.StartsWith("--", StringComparison.Ordinal)
            ) is
            { } stray
        )
        {
            return $"'{stray.Value}' is not expected here";
        }

        if (parsed.Tokens.Any(token => token.Value == ""))
        {
            return "an argument is empty";
        }

        if (parsed.Action is not ParseErrorAction)
        {
            return null;
        }

        if (parsed.UnmatchedTokens is [var unmatched, ..])
        {
            bool wantsVerb = parsed.CommandResult.Command.Subcommands.Count > 0 && !unmatched.StartsWith('-');
            return wantsVerb ? $"'{unmatched}' is not a verb" : $"'{unmatched}' is not expected here";
        }

        var error = parsed.Errors[0];
        return error.SymbolResult is ArgumentResult { Tokens.Count: 0 } empty
            ? $"{empty.Argument.Name} is missing"
            : string.Join(' ', error.Message.TrimEnd('.').Split(['\n', '\t'], StringSplitOptions.RemoveEmptyEntries));
    }

    private static async Task<int> InvokeAsync(ParseResult parsed, Terminal terminal)
    {
        // The library would catch Ctrl-C, which 'monitor' needs for itself.
        var settings = new InvocationConfiguration
        {
            Output = terminal.Out,
            Error = terminal.Error,
            ProcessTerminationTimeout = null,
            EnableDefaultExceptionHandler = false,
        };
        try
        {
            return await parsed.InvokeAsync(settings);
        }
        catch (NoDaemonException e)
        {
            return terminal.Fail(e.Message, FailureKind.NoDaemon);
        }
        catch (VarlinkException e) when (e.Kind == FailureKind.PermissionDenied)
        {
            const string Group = ControlSocket.Group;
            return terminal.Fail(
                parsed.CommandResult.Command.Name == "qmp"
                    ? "this needs root; use sudo"
                    : $"this needs root or the group '{Group}'; use sudo, or run 'sudo usermod -aG {Group} {Environment.UserName}' and log in again",
                e.Kind
            );
        }
        catch (VarlinkException e)
        {
            return terminal.Fail(e.Message, e.Kind);
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException)
        {
            return terminal.Fail(e.Message);
        }
    }
}
