using System.CommandLine;
using Hotplugger.Config;
using Hotplugger.Usb;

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
            foreach (string choice in Choices(context, parsed.RootCommandResult.Command, typed).Where(choice => choice == AnyFile || choice.StartsWith(typed[^1], StringComparison.Ordinal)))
                context.Terminal.Out.WriteLine(choice);
        });
        return command;
    }

    private static IEnumerable<string> Choices(Context context, Command root, string[] typed)
    {
        var verb = typed.Length == 1 ? root : root.Subcommands.FirstOrDefault(one => one.Name == typed[0]);
        if (verb is null) return [];
        if (typed[^1].StartsWith('-')) return verb.Options.Select(option => option.Name).Union(["--help"]);
        if (verb == root) return root.Subcommands.Where(one => !one.Hidden).Select(one => one.Name);

        int position = Enumerable.Range(1, typed.Length - 2).Count(index => !typed[index].StartsWith('-') && ValueOf(typed[index - 1]) is null);
        return (ValueOf(typed[^2]) ?? verb.Arguments.ElementAtOrDefault(position)?.Name) switch
        {
            "VM" => ConfigReader.Load(Configuration.DefaultPath).Config?.Vms.Select(vm => vm.Name) ?? [],
            "PORT" => Ports(new Topology(context.Sysfs), kernelNames: typed[^1] is [>= '0' and <= '9', ..]),
            "FILE" or "PATH" => [AnyFile],
            _ => [],
        };

        string? ValueOf(string word) => verb.Options.FirstOrDefault(option => option.Name == word)?.HelpName;
    }

    private static IEnumerable<string> Ports(Topology topology, bool kernelNames) =>
        topology.Buses.Select(bus => new UsbPort(bus.Number)).Concat(topology.Tree.Occupied())
            .SelectMany(topology.PortsOf).Select(port => kernelNames ? port.ToString() : topology.SocketName(port)).Distinct();
}
