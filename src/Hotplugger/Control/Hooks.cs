using System.ComponentModel;
using System.Diagnostics;
using System.Threading.Channels;
using Hotplugger.Config;
using Hotplugger.Linux;
using Hotplugger.Pipeline;

namespace Hotplugger.Control;

/// <summary>Runs the administrator's programs after each attach, detach and switch, one at a time and apart from the pipeline.</summary>
/// <param name="log">Is given what they print. That is for the journal alone, which not everyone may read.</param>
internal sealed class Hooks(Action<Notice> warn, Action<Notice> log)
{
    public const string Folder = "/etc/hotplugger/hooks.d";

    private const int LimitSeconds = 10;
    private const int MaxLinks = 16;
    private const UnixFileMode WritableByOthers = UnixFileMode.GroupWrite | UnixFileMode.OtherWrite;

    // When it is full, the event's hooks are left out and that is logged: no device waits for a hook.
    private readonly Channel<Notice> _events = Channel.CreateBounded<Notice>(
        new BoundedChannelOptions(2048) { SingleReader = true }
    );

    /// <summary>In the order in which they run.</summary>
    private static readonly string[] PackageLeftovers =
    [
        ".dpkg-",
        ".ucf-",
        ".rpmnew",
        ".rpmorig",
        ".rpmsave",
        ".pacnew",
        ".pacorig",
        ".pacsave",
    ];

    public static IEnumerable<string> List()
    {
        var names = Files.Names(Folder).Where(name => !IsLeftover(name)).Order(StringComparer.Ordinal);
        return names.Select(name => $"{Folder}/{name}").Where(IsExecutable);
    }

    /// <summary>Whether it is an editor's backup, or a version that a package manager has set aside.</summary>
    public static bool IsLeftover(string name) =>
        name.StartsWith('.') || name.EndsWith('~') || PackageLeftovers.Any(name.Contains);

    /// <summary>Whoever can change a hook, a link to it or a folder above either would become root.</summary>
    public static string? Objection(string hook)
    {
        string? path = Weakness(hook, MaxLinks);
        return path is null
            ? null
            : $"{hook} is refused, as others than root can change {path}; run: chown root {path}; chmod go-w {path}";
    }

    public void Post(Notice notice)
    {
        if (
            notice.Kind is NoticeKind.Attached or NoticeKind.Detached or NoticeKind.Switched
            && !_events.Writer.TryWrite(notice)
        )
        {
            Warn(notice, "Hooks were left out, as too many are waiting; make them quicker");
        }
    }

    public async Task RunAsync(CancellationToken stop)
    {
        await foreach (var notice in _events.Reader.ReadAllAsync(stop))
        {
            foreach (string hook in List())
            {
                string? problem = Objection(hook) ?? await RunAsync(hook, notice, stop);
                if (problem is not null)
                {
                    Warn(notice, $"Hook {problem}");
                }
            }
        }
    }

    private static bool IsExecutable(string path) =>
        File.Exists(path) && Files.Status(path)?.Mode.HasFlag(UnixFileMode.UserExecute) == true;

    /// <summary>The first thing on the way to the file that others than root can change.</summary>
    private static string? Weakness(string path, int linksLeft)
    {
        if (Path.GetDirectoryName(path) is not { } folder)
        {
            return null;
        }

        if (Weakness(folder, linksLeft) is { } above)
        {
            return above;
        }

        if (Files.LinkTarget(path) is { } target)
        {
            string next = Path.Combine(Files.RealPath(folder) ?? folder, target);
            return linksLeft == 0 ? path : Weakness(next, linksLeft - 1);
        }

        bool isSafe = Files.Status(path) is { Owner: 0 } status && (status.Mode & WritableByOthers) == 0;
        return isSafe ? null : path;
    }

    private static Dictionary<string, string> VariablesOfSwitch(Notice notice) =>
        new()
        {
            ["ACTION"] = "switch",
            ["VM"] = notice.Vm ?? "",
            ["SWITCH_FROM"] = notice.From ?? "",
            ["SWITCH_TO"] = notice.Vm ?? SwitchConfig.Host,
        };

    private static Dictionary<string, string> VariablesOfDevice(Notice notice, NamedDevice device) =>
        new()
        {
            ["ACTION"] = notice.Kind == NoticeKind.Attached ? "attach" : "detach",
            ["VM"] = notice.Vm ?? "",
            ["SUBSYSTEM"] = "usb",
            ["DEVPATH"] = device.DevPath,
            ["DEVNAME"] = device.Usb.Key.Node,
            ["USB_PORT"] = device.Port,
            ["USB_ID"] = device.Usb.Id,
            ["ID_VENDOR_ID"] = device.Usb.Id.Split(':')[0],
            ["ID_MODEL_ID"] = device.Usb.Id.Split(':')[^1],
            ["USB_NAME"] = device.Usb.Name,
            ["USB_SERIAL"] = device.Usb.Serial,
        };

    /// <summary>Returns what went wrong, or null.</summary>
    private async Task<string?> RunAsync(string hook, Notice notice, CancellationToken stop)
    {
        using var process = new Process
        {
            StartInfo = new(hook)
            {
                WorkingDirectory = "/",
                RedirectStandardOutput = true,
                RedirectStandardError = true,
            },
        };
        process.StartInfo.Environment.Clear();
        process.StartInfo.Environment["PATH"] = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";
        var variables = notice.Device is null ? VariablesOfSwitch(notice) : VariablesOfDevice(notice, notice.Device);
        variables["REASON"] = $"{notice.Reason?.Word()}";
        foreach (var (name, value) in variables)
        {
            process.StartInfo.Environment[name] = value;
        }

        try
        {
            process.Start();

            // These are not waited for, as a hook may leave a child behind that keeps them open.
            _ = LogLinesAsync(process.StandardOutput, hook, notice);
            _ = LogLinesAsync(process.StandardError, hook, notice);
            await process.WaitForExitAsync(stop).WaitAsync(TimeSpan.FromSeconds(LimitSeconds), stop);
            return process.ExitCode == 0 ? null : $"{hook} failed with status {process.ExitCode}";
        }
        catch (Win32Exception e)
        {
            return $"{hook} cannot be run ({Files.Describe(e.NativeErrorCode)}); a script needs a first line such as #!/bin/sh";
        }
        catch (OperationCanceledException)
        {
            // The unit's KillMode leaves this to the daemon.
            process.Kill(entireProcessTree: true);
            throw;
        }
        catch (TimeoutException)
        {
            process.Kill(entireProcessTree: true);
            return $"{hook} was killed after {LimitSeconds} s; start long work with systemd-run";
        }
    }

    private async Task LogLinesAsync(StreamReader output, string hook, Notice about)
    {
        using (output)
        {
            while (await output.ReadLineAsync() is { } line)
            {
                log(about with { Kind = NoticeKind.HookOutput, Message = $"{Path.GetFileName(hook)}: {line}" });
            }
        }
    }

    private void Warn(Notice about, string message) =>
        warn(about with { Kind = NoticeKind.Warning, Message = message });
}
