using System.CommandLine;
using Hotplugger.Config;
using Hotplugger.Usb;

namespace Hotplugger.Cli;

internal static class EventsVerb
{
    public static Command Create(Context context)
    {
        var (terminal, json) = (context.Terminal, Verbs.JsonOption());
        var command = new Command("events", "Follow what the daemon does") { json };
        command.SetAction(async (parsed, _) =>
        {
            await context.Daemon.FollowAsync("Follow", reply =>
            {
                var next = reply.Member("event");
                if (!next.Exists()) terminal.Remark("Following the daemon; Ctrl-C ends.");
                else if (parsed.GetValue(json)) terminal.Print(next, oneLine: true);
                else terminal.Out.WriteLine($"{next.Member("time").GetDateTimeOffset().ToLocalTime():HH:mm:ss} {PlainText.Of($"{next.Member("message")}")}");
            });
            return ExitStatus.Done;
        });
        return command;
    }
}
