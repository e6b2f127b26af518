using Microsoft.Win32.SafeHandles;

namespace Hotplugger.Linux;

internal static class Processes
{
    // Calls that were added since Linux 5.1 have one number on every processor. Older C libraries do not wrap these.
    private const int PidfdOpen = 434;
    private const int PidfdGetfd = 438;

    /// <summary>
    /// A descriptor of our own for a file that another process has open. Null before Linux 5.6, or if a
    /// security policy forbids it.
    /// </summary>
    public static SafeFileHandle? BorrowDescriptor(int pid, int number)
    {
        using var process = Handle(Native.syscall(PidfdOpen, pid, 0, 0));
        return process is null ? null : Handle(Native.syscall(PidfdGetfd, process.Number(), number, 0));
    }

    private static SafeFileHandle? Handle(nint result) => result < 0 ? null : new SafeFileHandle(result, ownsHandle: true);
}
