using System.CommandLine;
using Hotplugger.Config;
using Hotplugger.Config.Parsing;
using Hotplugger.Pipeline.Matching;
using Hotplugger.Usb;
using Hotplugger.Usb.Wiring;

namespace Hotplugger.Cli.Inspecting;

internal static class CheckVerb
{
    public static Command Create(Context context)
    {
        var file = new Argument<string>("FILE")
        {
            Description = "The config file",
            DefaultValueFactory = _ => Configuration.DefaultPath,
        };
        var json = Verbs.JsonOption();
        var command = new Command("check", "Validate a config and list every problem") { file, json };
        command.SetAction(parsed => Run(context, parsed.GetRequiredValue(file), parsed.GetValue(json)));
        return command;
    }

    private static int Run(Context context, string path, bool json)
    {
        var terminal = context.Terminal;
        var result = ConfigReader.Load(path);
        foreach (var problem in result.Problems)
        {
            terminal.Remark(problem.In(path));
        }

        if (result.Config is not { } config)
        {
            if (json)
            {
                var problems = result.Problems.Select(problem => new ProblemInfo(
                    path,
                    problem.Place?.Line,
                    problem.Place?.Column,
                    problem.Message
                ));
                terminal.Print(new CheckOutput([.. problems]), VerbJson.Default.CheckOutput);
            }

            return ExitStatus.Failed;
        }

        Warn(context, config, result.Warnings, path);
        if (json)
        {
            terminal.Print(ConfigDocument.Of(config), ConfigJson.Default.ConfigDocument);
        }
        else
        {
            int ports = config.PortEntries.Count();
            terminal.Out.WriteLine(
                $"{PlainText.Of(path)} is valid: {Count(config.Vms.Count, "VM")}, {Count(ports, "port")}."
            );
        }

        return ExitStatus.Done;
    }

    private static void Warn(Context context, Configuration config, IReadOnlyList<Problem> ofReader, string path)
    {
        var topology = new Topology(context.Sysfs);
        if (topology.Buses.Count == 0)
        {
            context.Terminal.Remark($"Note: {PortWarnings.NoUsb}, so the ports were not looked up.");
        }

        foreach (var warning in ofReader.Concat(PortWarnings.All(config, topology)))
        {
            var labelled = warning with { Message = $"warning: {warning.Message}" };
            context.Terminal.Remark(labelled.In(path));
        }
    }

    private static string Count(int count, string noun) => count == 1 ? $"1 {noun}" : $"{count} {noun}s";
}
