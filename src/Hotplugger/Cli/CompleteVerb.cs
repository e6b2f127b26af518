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
        var verb = typed.Length == 1 ? root : root.Subcommands.FirstOrDefault(one => one.Name == typed[0]);
        if (verb is null)
        {
            return [];
        }

        if (current.StartsWith('-'))
        {
            return verb.Options.Select(option => option.Name).Union(["--help"]);
        }

        if (verb == root)
        {
            return root.Subcommands.Where(one => !one.Hidden).Select(one => one.Name);
        }

        return KindsOfLastWord(verb, typed)
            .SelectMany(kind =>
                kind switch
                {
                    "VM" when verb.Name == "switch" => VmNames().Append(SwitchConfig.Host),
                    "VM" => VmNames(),
                    "CHORD" => Enum.GetValues<Chord>().Select(chord => chord.Word()),
                    "PORT" => Ports(context, current),
                    "FILE" or "PATH" => [AnyFile],
                    _ => [],
                }
            );
    }

    /// <summary>As the help calls them. After the first of several ports, there may come another or what follows them.</summary>
    private static IEnumerable<string> KindsOfLastWord(Command verb, string[] typed)
    {
        string? ValueAfter(string word) => verb.Options.FirstOrDefault(option => option.Name == word)?.HelpName;
        bool IsArgument(int index) => !typed[index].StartsWith('-') && ValueAfter(typed[index - 1]) is null;

        if (ValueAfter(typed[^2]) is { } value)
        {
            return [value];
        }

        int position = Enumerable.Range(1, typed.Length - 2).Count(IsArgument);
        var reached = verb.Arguments.Take(position + 1).ToList();
        int repeating = reached.FindIndex(argument => argument.Arity.MaximumNumberOfValues > 1);
        return reached.Skip(repeating >= 0 ? repeating : position).Select(argument => argument.Name);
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
