using System.CommandLine;
using Hotplugger.Hotkey;

namespace Hotplugger.Cli;

/// <summary>What hotplugger-hotkey@.service runs.</summary>
internal static class ReadHotkeyVerb
{
    public static Command Create(Context context)
    {
        var list = new Argument<string>("FILE");
        var command = new Command("read-hotkey", "Watch the usbmon node on stdin for the switch's hotkey") { list };
        command.Hidden = true;
        command.SetAction(parsed =>
            HotkeyReader.Run(parsed.GetRequiredValue(list)) is { } problem
                ? context.Terminal.Fail(problem)
                : ExitStatus.Done
        );
        return command;
    }
}
