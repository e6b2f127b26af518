using System.CommandLine;
using Hotplugger.Control;
using Hotplugger.Usb;

namespace Hotplugger.Cli.Inspecting;

internal static class EventsVerb
{
    public static Command Create(Context context)
    {
        var json = Verbs.JsonOption();
        var command = new Command("events", "Follow what the daemon does") { json };
        command.SetAction(
            async (parsed, _) =>
            {
                await context.Daemon.FollowAsync(DaemonInterface.Follow, reply =>
                    Show(context.Terminal, reply.Event, parsed.GetValue(json))
                );
                return ExitStatus.Done;
            }
        );
        return command;
    }

    private static void Show(Terminal terminal, EventInfo? next, bool json)
    {
        if (next is null)
        {
            terminal.Remark("Following the daemon; Ctrl-C ends.");
        }
        else if (json)
        {
            terminal.Print(next, PublicJson.Default.EventInfo, oneLine: true);
        }
        else
        {
            var time = DateTimeOffset.Parse(next.Time).ToLocalTime();
            terminal.Out.WriteLine($"{time:HH:mm:ss} {PlainText.Of(next.Message)}");
        }
    }
}
