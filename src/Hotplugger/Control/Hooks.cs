using System.ComponentModel;
using System.Diagnostics;
using System.Threading.Channels;
using Hotplugger.Linux;
using Hotplugger.Pipeline;

namespace Hotplugger.Control;

/// <summary>Runs the administrator's programs after each attach and detach, one at a time and apart from the pipeline.</summary>
internal sealed class Hooks(Action<Notice> warn)
{
    public const string Folder = "/etc/hotplugger/hooks.d";

    private const int LimitSeconds = 10, MaxLinks = 16;

    // When it is full, the event's hooks are left out and that is logged: no device waits for a hook.
    private readonly Channel<Notice> _events = Channel.CreateBounded<Notice>(new BoundedChannelOptions(2048) { SingleReader = true });

    /// <summary>In the order in which they run, without backups and the like.</summary>
    public static IEnumerable<string> List() => Files.Names(Folder)
        .Where(name => !name.StartsWith('.') && !name.EndsWith('~') && !name.Contains(".dpkg-"))
        .Order(StringComparer.Ordinal).Select(name => $"{Folder}/{name}")
        .Where(path => File.Exists(path) && Files.Status(path)?.Mode.HasFlag(UnixFileMode.UserExecute) == true);

    /// <summary>Whoever can change a hook, a link to it or a folder above either would become root.</summary>
    public static string? Objection(string hook) => Weakness(hook, MaxLinks) is { } path
        ? $"{hook} is refused, as others than root can change {path}; run: chown root {path}; chmod go-w {path}"
        : null;

    public void Post(Notice notice)
    {
        if (notice.Kind is NoticeKind.Attached or NoticeKind.Detached && !_events.Writer.TryWrite(notice)) Warn(notice, "Hooks were left out, as too many are waiting; make them quicker");
    }

    public async Task RunAsync(CancellationToken stop)
    {
        await foreach (var notice in _events.Reader.ReadAllAsync(stop))
        {
            foreach (string hook in List())
            {
                if ((Objection(hook) ?? await RunAsync(hook, notice, stop)) is { } problem) Warn(notice, $"Hook {problem}");
            }
        }
    }

    private static string? Weakness(string path, int linksLeft)
    {
        if (Path.GetDirectoryName(path) is not { } folder) return null;
        if (Weakness(folder, linksLeft) is { } above) return above;
        if (Files.LinkTarget(path) is { } target) return linksLeft == 0 ? path : Weakness(Path.Combine(Files.RealPath(folder) ?? folder, target), linksLeft - 1);
        return Files.Status(path) is { Owner: 0, Mode: var mode } && (mode & (UnixFileMode.GroupWrite | UnixFileMode.OtherWrite)) == 0 ? null : path;
    }

    private static Dictionary<string, string> Variables(Notice notice, NamedDevice device) => new()
    {
        ["PATH"] = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin",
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
    private static async Task<string?> RunAsync(string hook, Notice notice, CancellationToken stop)
    {
        using var process = new Process { StartInfo = new(hook) { WorkingDirectory = "/" } };
        process.StartInfo.Environment.Clear();
        foreach (var (name, value) in notice.Device is { } device ? Variables(notice, device) : []) process.StartInfo.Environment[name] = value;
        try
        {
            process.Start();
            await process.WaitForExitAsync(stop).WaitAsync(TimeSpan.FromSeconds(LimitSeconds), stop);
            return process.ExitCode == 0 ? null : $"{hook} failed with status {process.ExitCode}";
        }
        catch (Win32Exception e)
        {
            return $"{hook} cannot be run ({Files.Describe(e.NativeErrorCode)}); a script needs a first line such as #!/bin/sh";
        }
        catch (TimeoutException)
        {
            process.Kill(entireProcessTree: true);
            return $"{hook} was killed after {LimitSeconds} s; start long work with systemd-run";
        }
    }

    private void Warn(Notice about, string message) => warn(about with { Kind = NoticeKind.Warning, Message = message });
}
