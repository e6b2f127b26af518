using System.Runtime.InteropServices;
using System.Text;
using Hotplugger.Config;
using Hotplugger.Control;
using Hotplugger.Linux;
using Hotplugger.Pipeline;

namespace Hotplugger.Cli.Reporting;

/// <summary>The parts of a report that other programs and the kernel give.</summary>
/// <param name="unread">Is told what could not be read.</param>
internal sealed class HostFacts(List<string> unread)
{
    private const int JournalLines = 500;

    public Dictionary<string, string> Versions()
    {
        string? system = Files
            .ReadText("/etc/os-release")
            ?.Split('\n')
            .FirstOrDefault(line => line.StartsWith("PRETTY_NAME=", StringComparison.Ordinal));
        (string Name, string? Value)[] parts =
        [
            ("hotplugger", ThisBuild.Version),
            ("commit", ThisBuild.Commit),
            ("runtime", $"{RuntimeInformation.FrameworkDescription} on {RuntimeInformation.ProcessArchitecture}"),
            ("system", system?.Split('=', 2)[1].Trim('"')),
            ("kernel", Files.ReadText("/proc/sys/kernel/osrelease")),
            ("systemd", VersionOf("systemctl")),
            ("qemu", VersionOf("qemu-system-x86_64", "qemu-system-aarch64", "/usr/libexec/qemu-kvm")),
            ("libvirt", VersionOf("/usr/sbin/virtqemud", "/usr/sbin/libvirtd", "virsh")),
            ("security", SecurityModules()),
        ];
        unread.AddRange(
            parts.Where(part => part.Value is null).Select(part => $"{part.Name}: it is not installed, or does not say")
        );
        return parts.Where(part => part.Value is not null).ToDictionary(part => part.Name, part => $"{part.Value}");
    }

    /// <summary>What hooks have printed is left out, as it can be anything.</summary>
    public List<string> Journal()
    {
        string? output = OutputOf("journalctl", "-q", "-n", $"{JournalLines}", "-o", "json", "-u", "hotplugger*");
        var lines = new List<string>();
        foreach (string line in (output ?? "").Split('\n'))
        {
            var entry = Json.Parse(Encoding.UTF8.GetBytes(line)) ?? default;
            bool isOurs = entry.Member("SYSLOG_IDENTIFIER").Text() is "systemd" or "hotplugger" or "hotpluggerd";
            bool isOfHook =
                entry
                    .Member("MESSAGE_ID")
                    .Text()
                    ?.EndsWith($"{(int)NoticeKind.HookOutput:x4}", StringComparison.Ordinal) == true;
            if (
                isOurs
                && !isOfHook
                && long.TryParse(entry.Member("__REALTIME_TIMESTAMP").Text(), out long microseconds)
            )
            {
                var time = DateTimeOffset.UnixEpoch.AddMicroseconds(microseconds);
                lines.Add($"{time:yyyy-MM-ddTHH:mm:ss.fffZ} {entry.Member("MESSAGE").Text()}");
            }
        }

        if (lines.Count == 0)
        {
            unread.Add("journal: it has nothing of ours that you may read; use sudo");
        }

        return lines;
    }

    private static string? VersionOf(params string[] programs) =>
        programs
            .Select(program => OutputOf(program, "--version"))
            .FirstOrDefault(output => output is not null)
            ?.Split('\n')[0];

    /// <summary>Null if the program is not there, or fails.</summary>
    private static string? OutputOf(params string[] words)
    {
        var result = Processes.RunAsync(words, TimeSpan.FromSeconds(10)).GetAwaiter().GetResult();
        return result.Problem is null ? result.Output : null;
    }

    private static string? SecurityModules()
    {
        string? modules = Files.ReadText("/sys/kernel/security/lsm");
        return Files.ReadText("/sys/fs/selinux/enforce") switch
        {
            null => modules,
            "1" => $"{modules}; SELinux is enforcing",
            _ => $"{modules}; SELinux is permissive",
        };
    }
}
