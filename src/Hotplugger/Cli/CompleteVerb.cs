using System.CommandLine;
using Hotplugger.Config;
using Hotplugger.Config.Parsing;
using Hotplugger.Usb.Wiring;

namespace Hotplugger.Cli;

/// <summary>What the bash and zsh scripts ask, so that they need no list of verbs of their own.</summary>
internal static class CompleteVerb
{
    /// <summary>The answer that tells the shell to complete a file name itself.</summary>
    private const string AnyFile = "(file)";

    public static Command Create(Context context)
    {
        var words = new Argument<string[]>("WORDS") { Arity = ArgumentArity.OneOrMore };
        var command = new Command("complete", "List what the last of the words could become") { words };
        command.Hidden = true;
        command.SetAction(parsed =>
        {
            string[] typed = parsed.GetRequiredValue(words);
            var choices = Choices(context, parsed.RootCommandResult.Command, typed);
            foreach (
                string choice in choices.Where(choice =>
                    choice == AnyFile || choice.StartsWith(typed[^1], StringComparison.Ordinal)
                )
            )
            {
                context.Terminal.Out.WriteLine(choice);
            }
        });
        return command;
    }

    private static IEnumerable<string> Choices(Context context, Command root, string[] typed)
    {
        string current = typed[^1];
        var verb = root.Subcommands.FirstOrDefault(one => one.Name == typed[0] && typed.Length > 1) ?? root;
        foreach (var argument in verb.Arguments)
        {
            argument.CompletionSources.Add(ValuesOf(argument.Name));
        }

        foreach (var option in verb.Options.Where(option => option.HelpName is not null))
        {
            option.CompletionSources.Add(ValuesOf(option.HelpName));
        }

        // The library offers what contains the last word, so it is asked as if that were still empty.
        // After a flag it would offer "true" and "false", so it is not told of flags.
        var flags = verb.Options.OfType<Option<bool>>().Select(flag => flag.Name).ToHashSet();
        string line = string.Concat(typed[..^1].Where(word => !flags.Contains(word)).Select(word => $"{word} "));
        var offers = root.Parse(line).GetCompletions().Select(item => item.Label);
        return offers.Where(offer =>
            current.StartsWith('-') ? offer.StartsWith("--", StringComparison.Ordinal) : !offer.StartsWith('-')
        );

        // By their names in the help.
        string[] ValuesOf(string? kind) =>
            kind switch
            {
                "VM" when verb.Name == "switch" => [.. VmNames(), SwitchConfig.Host],
                "VM" => [.. VmNames()],
                "CHORD" => [.. Enum.GetValues<Chord>().Select(chord => chord.Word())],
                "PORT" => [.. Ports(context, current)],
                "FILE" or "PATH" => [AnyFile],
                _ => [],
            };
    }

    private static IEnumerable<string> VmNames() =>
        ConfigReader.Load(Configuration.DefaultPath).Config?.Vms.Select(vm => vm.Name) ?? [];

    private static IEnumerable<string> Ports(Context context, string current)
    {
        var topology = new Topology(context.Sysfs);
        bool wantsKernelNames = current.Length > 0 && char.IsAsciiDigit(current[0]);
        return topology.Ports.Select(port => wantsKernelNames ? port.ToString() : topology.SocketName(port)).Distinct();
    }
}
