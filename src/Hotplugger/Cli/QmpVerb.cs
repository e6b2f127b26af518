using System.CommandLine;
using System.Text;
using System.Text.Json;
using System.Text.Json.Nodes;
using Hotplugger.Config;

namespace Hotplugger.Cli;

internal static class QmpVerb
{
    public static Command Create(Context context)
    {
        var (terminal, vm, json) = (context.Terminal, Verbs.VmArgument(), Verbs.JsonOption());
        json.Description = "Print the JSON on one line";
        var name = new Argument<string>("COMMAND") { Description = "Such as query-status" };
        var words = new Argument<string[]>("ARGS") { Description = "key=value pairs, or a JSON object", Arity = ArgumentArity.ZeroOrMore };
        var command = new Command("qmp", "Run a QMP command over the daemon's connection") { vm, name, words, json };
        command.SetAction(async (parsed, _) =>
        {
            if (ParseArguments(parsed.GetValue(words) ?? [], out string problem) is not { } arguments) return terminal.Fail(problem, ExitStatus.BadUsage);
            var reply = (await context.Daemon.CallAsync("Qmp", new() { ["vm"] = parsed.GetValue(vm), ["command"] = parsed.GetValue(name), ["arguments"] = arguments })).Member("reply");
            if (!reply.Member("return").Exists()) return terminal.Fail($"QEMU says: {reply.Member("error").Member("desc")} ({reply.Member("error").Member("class")})");

            terminal.Print(reply.Member("return"), oneLine: parsed.GetValue(json));
            if (parsed.GetValue(name) == "device_del") terminal.Remark("For a CPU, memory or a PCI device this only asks the guest to let go.");
            return ExitStatus.Done;
        });
        return command;
    }

    /// <summary>A value that is JSON keeps its type, as QEMU 9.2 and later insist on. Any other is text.</summary>
    public static JsonObject? ParseArguments(string[] words, out string problem)
    {
        var arguments = new JsonObject();
        foreach (string word in words)
        {
            problem = $"'{word}' is neither key=value nor a JSON object";
            if (word.TrimStart().StartsWith('{'))
            {
                if (Parse(word) is not { ValueKind: JsonValueKind.Object } members) return null;
                foreach (var member in members.EnumerateObject()) arguments[member.Name] = JsonNode.Parse(member.Value.GetRawText());
            }
            else if (word.Split('=', 2) is [[_, ..] key, var value]) arguments[key] = Parse(value) is null ? value : JsonNode.Parse(value);
            else return null;
        }
        problem = "";
        return arguments;

        static JsonElement? Parse(string text) => Json.Parse(Encoding.UTF8.GetBytes(text));
    }
}
