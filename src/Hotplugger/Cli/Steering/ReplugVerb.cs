using System.CommandLine;
using Hotplugger.Cli.Inspecting;
using Hotplugger.Control;

namespace Hotplugger.Cli.Steering;

internal static class ReplugVerb
{
    public static Command Create(Context context)
    {
        var port = Verbs.PortArgument(required: true);
        var power = new Option<bool>("--power")
        {
            Description = "Switch the socket off and on, for a device that hangs until it is pulled",
        };
        var json = Verbs.JsonOption();
        var force = Verbs.ForceOption();
        var command = new Command("replug", "Give the guest a fresh plug of a stuck device")
        {
            port,
            power,
            json,
            force,
        };
        command.SetAction(
            (parsed, _) =>
            {
                string name = PortArguments.ToPort(context.Sysfs, parsed.GetValue(port) ?? "");
                return RunAsync(
                    context,
                    new ReplugParameters(name, parsed.GetValue(force), parsed.GetValue(power)),
                    parsed.GetValue(json)
                );
            }
        );
        return command;
    }

    private static async Task<int> RunAsync(Context context, ReplugParameters asked, bool json)
    {
        var reply = await context.Daemon.CallAsync(DaemonInterface.Replug, asked);
        if (reply.CutsPower is { } cutsPower)
        {
            context.Terminal.Remark(
                cutsPower
                    ? "The hub says that it has cut the socket's power."
                    : "The hub cannot cut this socket's power, so the device was only disconnected."
            );
        }

        if (json)
        {
            context.Terminal.Print(reply, PublicJson.Default.ReplugReply);
        }
        else
        {
            StatusVerb.PrintDevices(context.Terminal, reply.Devices);
        }

        return ExitStatus.Done;
    }
}
