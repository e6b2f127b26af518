using Microsoft.Win32.SafeHandles;
using Tmds.Linux;
using static Tmds.Linux.LibC;

namespace Hotplugger.Linux;

/// <summary>Says when a process that is not our child ends. Its thread sleeps until then.</summary>
internal sealed unsafe class ExitWatch : IDisposable
{
    /// <summary>The writing end of a pipe. Closing it ends the thread.</summary>
    private readonly SafeFileHandle _keepWatching;

    private ExitWatch(int pid, SafeFileHandle keepWatching)
    {
        Pid = pid;
        _keepWatching = keepWatching;
    }

    public int Pid { get; }

    /// <summary>Null if the process has ended, or cannot be watched.</summary>
    public static ExitWatch? Start(int pid, Action ended)
    {
        int* pipe = stackalloc int[2];
        var process = Processes.Open(pid);
        if (process is null || pipe2(pipe, O_CLOEXEC) != 0)
        {
            process?.Dispose();
            return null;
        }

        var cancelled = new SafeFileHandle(pipe[0], ownsHandle: true);
        new Thread(() => Wait(process, cancelled, ended)) { IsBackground = true, Name = "exit watch" }.Start();
        return new ExitWatch(pid, new SafeFileHandle(pipe[1], ownsHandle: true));
    }

    public void Dispose() => _keepWatching.Dispose();

    private static void Wait(SafeFileHandle process, SafeFileHandle cancelled, Action ended)
    {
        pollfd* sources = stackalloc pollfd[2];
        sources[0] = new pollfd { fd = process.Number(), events = POLLIN };
        sources[1] = new pollfd { fd = cancelled.Number(), events = POLLIN };
        while (poll(sources, 2, -1) < 0)
        {
            // A signal has interrupted the wait.
        }

        process.Dispose();
        cancelled.Dispose();
        if (sources[0].revents != 0)
        {
            ended();
        }
    }
}
