using System.CommandLine;
using System.Text.Json.Nodes;
using Hotplugger.Config;
using Hotplugger.Pipeline;
using Hotplugger.Usb;

namespace Hotplugger.Cli;

internal static class CheckVerb
{
    public static Command Create(Context context)
    {
        var file = new Argument<string>("FILE") { Description = "The config file", DefaultValueFactory = _ => Configuration.DefaultPath };
        var json = Verbs.JsonOption();
        var command = new Command("check", "Validate a config and list every problem") { file, json };
        command.SetAction(parsed => Run(context, parsed.GetRequiredValue(file), parsed.GetValue(json)));
        return command;
    }

    private static int Run(Context context, string path, bool json)
    {
        var terminal = context.Terminal;
        var result = ConfigReader.Load(path);
        foreach (var problem in result.Problems) terminal.Remark(problem.In(path));
        if (result.Config is not { } config)
        {
            if (json) terminal.Print(new JsonObject { ["problems"] = result.Problems.ToJson(problem => ToJson(problem, path)) });
            return ExitStatus.Failed;
        }

        var topology = new Topology(context.Sysfs);
        if (topology.Buses.Count == 0) terminal.Remark($"Note: {PortWarnings.NoUsb}, so the ports were not looked up.");
        foreach (var (_, warning) in PortWarnings.Of(config, topology)) terminal.Remark((warning with { Message = $"warning: {warning.Message}" }).In(path));

        if (json) terminal.Print(ConfigJson.Of(config));
        else terminal.Out.WriteLine($"{PlainText.Of(path)} is valid: {Count(config.Vms.Count, "VM")}, {Count(config.Vms.Sum(vm => vm.Ports.Count), "port")}.");
        return ExitStatus.Done;
    }

    private static JsonObject ToJson(Problem problem, string path) =>
        new() { ["file"] = path, ["line"] = problem.Place?.Line, ["column"] = problem.Place?.Column, ["message"] = problem.Message };

    private static string Count(int count, string noun) => $"{count} {noun}{(count == 1 ? "" : "s")}";
}
