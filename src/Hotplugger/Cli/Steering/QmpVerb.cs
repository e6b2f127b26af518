using System.CommandLine;
using System.Text;
using System.Text.Json;
using Hotplugger.Config;
using Hotplugger.Control;
using Hotplugger.Pipeline;
using Hotplugger.Usb;

namespace Hotplugger.Cli.Steering;

internal static class QmpVerb
{
    public static Command Create(Context context)
    {
        var vm = Verbs.VmArgument();
        var name = new Argument<string>("COMMAND") { Description = "Such as query-status" };
        var words = new Argument<string[]>("ARGS")
        {
            Description = "key=value pairs, or a JSON object",
            Arity = ArgumentArity.ZeroOrMore,
        };
        var json = Verbs.JsonOption();
        json.Description = "Print the JSON on one line";
        var command = new Command("qmp", "Run a QMP command over the daemon's connection") { vm, name, words, json };
        command.SetAction(
            async (parsed, _) =>
            {
                if (ParseArguments(parsed.GetValue(words) ?? [], out string problem) is not { } arguments)
                {
                    return context.Terminal.Fail(problem, FailureKind.BadUsage);
                }

                var parameters = new QmpParameters(
                    parsed.GetRequiredValue(vm),
                    parsed.GetRequiredValue(name),
                    arguments
                );
                return await RunAsync(context, parameters, oneLine: parsed.GetValue(json));
            }
        );
        return command;
    }

    /// <summary>A value that is JSON keeps its type, as QEMU 9.2 and later insist on. Any other is text.</summary>
    public static JsonElement? ParseArguments(string[] words, out string problem)
    {
        var arguments = new Dictionary<string, JsonElement>();
        foreach (string word in words)
        {
            if (MembersOf(word) is not { } members)
            {
                problem = $"'{word}' is neither key=value nor a JSON object";
                return null;
            }

            foreach (var (key, value) in members)
            {
                arguments[key] = value;
            }
        }

        problem = "";
        return PublicJson.ToElement(arguments);
    }

    private static async Task<int> RunAsync(Context context, QmpParameters parameters, bool oneLine)
    {
        var reply = await context.Daemon.CallAsync(DaemonInterface.Qmp, parameters);
        var answer = reply.Reply.Deserialize(VerbJson.Default.QemuAnswer);
        if (answer is not { Error: null })
        {
            return context.Terminal.Fail(
                $"QEMU says: {PlainText.OfError($"{answer?.Error?.Desc}")} ({answer?.Error?.Class})"
            );
        }

        context.Terminal.Print(answer.Return, VerbJson.Default.JsonElement, oneLine);
        if (parameters.Command == "device_del")
        {
            context.Terminal.Remark("For a CPU, memory or a PCI device this only asks the guest to let go.");
        }

        return ExitStatus.Done;
    }

    private static Dictionary<string, JsonElement>? MembersOf(string word)
    {
        if (word.TrimStart().StartsWith('{'))
        {
            return Parse(word) is { } members ? PublicJson.Read<Dictionary<string, JsonElement>>(members) : null;
        }

        if (word.Split('=', 2) is not [var key, var value] || key == "")
        {
            return null;
        }

        return new() { [key] = Parse(value) ?? PublicJson.ToElement(value) };
    }

    private static JsonElement? Parse(string text) => Json.Parse(Encoding.UTF8.GetBytes(text));
}
