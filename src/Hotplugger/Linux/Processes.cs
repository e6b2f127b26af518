using System.ComponentModel;
using System.Diagnostics;
using Microsoft.Win32.SafeHandles;
using Tmds.Linux;

namespace Hotplugger.Linux;

/// <param name="Problem">Null if it has succeeded. Otherwise its own complaint, or why it did not run.</param>
internal sealed record ProgramResult(string Output, string? Problem);

internal static class Processes
{
    // Calls that were added since Linux 5.1 have one number on every processor. Older C libraries do not wrap these.
    private const int PidfdOpen = 434;
    private const int PidfdGetfd = 438;

    /// <summary>Kept so that no finalizer closes their pipes early.</summary>
    private static readonly List<Process?> Heirs = [];

    /// <summary>
    /// A descriptor of our own for a file that another process has open. Null before Linux 5.6, or if a
    /// security policy forbids it.
    /// </summary>
    public static SafeFileHandle? BorrowDescriptor(int pid, int number)
    {
        using var process = Open(pid);
        return process is null ? null : Handle(Native.syscall(PidfdGetfd, process.Number(), number, 0));
    }

    /// <summary>A descriptor that stands for the process. Null if it has ended, or before Linux 5.3.</summary>
    public static SafeFileHandle? Open(int pid) => Handle(Native.syscall(PidfdOpen, pid, 0, 0));

    /// <summary>No core dump is written of this process, and no other of its account can read its memory.</summary>
    public static void KeepMemoryPrivate()
    {
        const int SetDumpable = 4;
        _ = Native.prctl(SetDumpable, 0, 0, 0, 0);
    }

    /// <summary>The account that started it. Null if it has ended.</summary>
    public static uint? UserOf(int pid)
    {
        string? user = Files.ReadRows($"/proc/{pid}/status").FirstOrDefault(row => row is ["Uid:", _, ..])?[1];
        return uint.TryParse(user, out uint id) ? id : null;
    }

    /// <summary>By its executable, because <c>-name process=</c> changes what the process is called.</summary>
    public static bool IsQemu(int pid) => IsQemu(Files.LinkName($"/proc/{pid}/exe") ?? "");

    public static bool IsQemu(string executable) =>
        executable.Contains("qemu") || executable.StartsWith("kvm", StringComparison.Ordinal);

    /// <summary>Whether a signal, a debugger or its control group has stopped the process.</summary>
    public static bool IsFrozen(int pid)
    {
        // The state follows the name, which is in brackets and may hold anything.
        string stat = Files.ReadText($"/proc/{pid}/stat") ?? "";
        string state = stat[(stat.LastIndexOf(')') + 1)..].TrimStart();
        if (state.StartsWith('T') || state.StartsWith('t'))
        {
            return true;
        }

        string? group = Files.ReadText($"/proc/{pid}/cgroup")?.Split("0::").ElementAtOrDefault(1);
        return group is not null
            && Files.ReadText($"/sys/fs/cgroup{group}/cgroup.events")?.Contains("frozen 1") == true;
    }

    /// <summary>Runs a program to its end, or kills it at the time limit.</summary>
    public static async Task<ProgramResult> RunAsync(string[] words, TimeSpan limit)
    {
        var start = new ProcessStartInfo(words[0], words[1..])
        {
            RedirectStandardOutput = true,
            RedirectStandardError = true,
        };
        using var process = new Process { StartInfo = start };
        try
        {
            process.Start();
            var output = process.StandardOutput.ReadToEndAsync();
            var complaint = process.StandardError.ReadToEndAsync();
            await Task.WhenAll(output, complaint, process.WaitForExitAsync()).WaitAsync(limit);
            return new ProgramResult(await output, process.ExitCode == 0 ? null : (await complaint).Trim());
        }
        catch (TimeoutException)
        {
            process.Kill();
            return new ProgramResult("", $"no answer in {limit.TotalSeconds} s");
        }
        catch (Win32Exception e)
        {
            return new ProgramResult("", $"{words[0]} cannot be run ({Files.Describe(e.NativeErrorCode)})");
        }
    }

    /// <summary>
    /// Leaves the last close of these files to a child that ends right after this process does.
    /// Only the last close of a file can wait.
    /// </summary>
    public static void CloseInAnotherProcess(IReadOnlyList<SafeFileHandle> files)
    {
        if (files.Count == 0)
        {
            return;
        }

        foreach (var file in files)
        {
            const int KeepOnExec = 0;
            _ = LibC.fcntl(file.Number(), LibC.F_SETFD, KeepOnExec);
        }

        try
        {
            // It waits for the end of a pipe that only this process has open.
            var start = new ProcessStartInfo("/bin/sh", ["-c", "read -r line"]) { RedirectStandardInput = true };
            Heirs.Add(Process.Start(start));
        }
        catch (Win32Exception)
        {
            // Then it is this process that waits.
        }
    }

    private static SafeFileHandle? Handle(nint result) =>
        result < 0 ? null : new SafeFileHandle(result, ownsHandle: true);
}
