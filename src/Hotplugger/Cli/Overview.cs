using System.CommandLine;

namespace Hotplugger.Cli;

/// <summary>What <c>hotplugger --help</c> prints. The library's own list of verbs shows each argument as required.</summary>
internal static class Overview
{
    private const string Indent = "  ";

    public static void Print(Command root, Terminal terminal)
    {
        var verbs = root.Subcommands.Where(verb => !verb.Hidden).ToList();
        int width = verbs.Max(verb => UsageOf(verb).Length) + 2;

        terminal.Say($"{root.Description}.");
        terminal.Out.WriteLine($"\nUsage: {root.Name} VERB [ARGUMENTS] [OPTIONS]\n");
        foreach (var verb in verbs)
        {
            string start = Indent + UsageOf(verb).PadRight(width);
            terminal.Out.WriteLine(terminal.Wrap($"{verb.Description}", start, new string(' ', start.Length)));
        }
        terminal.Out.WriteLine();
        terminal.Say("To start:  sudo hotplugger assign VM");
        const string Label = "PORT:      ";
        terminal.Out.WriteLine(terminal.Wrap(Verbs.PortHelp, Label, new string(' ', Label.Length)));
        terminal.Say("More:      hotplugger VERB --help, hotplugger --version, man hotplugger");
    }

    private static string UsageOf(Command verb) => string.Join(' ', verb.Arguments.Select(UsageOf).Prepend(verb.Name));

    private static string UsageOf(Argument argument)
    {
        string name = argument.Arity.MaximumNumberOfValues > 1 ? $"{argument.Name}..." : argument.Name;
        bool isOptional = argument.Arity.MinimumNumberOfValues == 0 || argument.HasDefaultValue;
        return isOptional ? $"[{name}]" : name;
    }
}
