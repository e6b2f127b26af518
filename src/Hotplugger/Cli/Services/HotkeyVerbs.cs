using System.CommandLine;
using Hotplugger.Control.Switching;
using Hotplugger.Hotkey;
using Hotplugger.Linux;
using Tmds.Linux;

namespace Hotplugger.Cli.Services;

/// <summary>What hotplugger-hotkey@.service runs.</summary>
internal static class HotkeyVerbs
{
    private static readonly TimeSpan Glance = TimeSpan.FromMilliseconds(20);

    public static Command Read(Context context)
    {
        var list = new Argument<string>("FILE");
        var command = new Command("read-hotkey", "Watch a USB bus for the switch's hotkey") { list };
        command.Hidden = true;
        command.SetAction(parsed => context.Terminal.Fail(HotkeyReader.Run(parsed.GetRequiredValue(list))));
        return command;
    }

    /// <summary>Under SELinux, systemd may neither open usbmon nor connect to the daemon. A program of ours may.</summary>
    public static Command Connect(Context context)
    {
        var bus = new Argument<int>("BUS");
        var reader = new Argument<int>("PID");
        var command = new Command("connect-hotkey", "Hand the hotkey's reader its bus and the daemon's socket")
        {
            bus,
            reader,
        };
        command.Hidden = true;
        command.SetAction(parsed =>
            HandOver(parsed.GetValue(bus), parsed.GetValue(reader)) is { } problem
                ? context.Terminal.Fail(problem)
                : ExitStatus.Done
        );
        return command;
    }

    /// <summary>Returns what went wrong, or null.</summary>
    private static string? HandOver(int bus, int reader)
    {
        string path = HotkeyReader.NodeOf(bus);
        using var node = Files.Open(path, LibC.O_RDONLY, out int error);
        if (node is null)
        {
            return $"cannot open {path} ({Files.Describe(error)}); the hotkey needs the kernel's module usbmon";
        }

        // The unit's time limit ends this wait.
        while (!Letterbox.IsOpenAt(reader))
        {
            if (Files.LinkTarget($"/proc/{reader}/exe") is null)
            {
                return "the reader has ended";
            }

            Thread.Sleep(Glance);
        }

        using var daemon = UnixSockets.Connect(ReaderLink.SocketOf(bus), out _);
        if (daemon is null)
        {
            return $"the daemon does not listen on {ReaderLink.SocketOf(bus)}; run 'systemctl restart hotpluggerd'";
        }

        daemon.Blocking = true;
        return Letterbox.TrySend(reader, [node, daemon.SafeHandle])
            ? null
            : "cannot reach into the reader; that needs Linux 5.6, kernel.yama.ptrace_scope below 3, and SELinux's deny_ptrace off";
    }
}
