using System.Net.Sockets;
using System.Runtime.InteropServices;
using Microsoft.Win32.SafeHandles;
using Tmds.Linux;
using static Tmds.Linux.LibC;

namespace Hotplugger.Linux;

/// <summary>
/// How a process that may open and connect to nothing gets descriptors. It makes a pair of sockets, and puts one
/// end in the place of its stdin. Root borrows that end, and sends through it.
/// </summary>
internal static unsafe class Letterbox
{
    private const int Stdin = 0;

    /// <summary>Waits for this many descriptors, and leaves no way to get more.</summary>
    /// <exception cref="IOException">The kernel refuses.</exception>
    public static int[] Receive(int count)
    {
        int* ends = stackalloc int[2];
        Check(socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends));
        int realStdin = Check(dup(Stdin));
        Check(dup2(ends[1], Stdin));

        int[] descriptors = new int[count];
        for (int index = 0; index < count; index++)
        {
            descriptors[index] = ReceiveOne(ends[0]);
        }

        Check(dup2(realStdin, Stdin));
        Check(close(realStdin));
        Check(close(ends[0]));
        Check(close(ends[1]));
        return descriptors;
    }

    /// <summary>Whether the process is in <see cref="Receive"/>.</summary>
    public static bool IsOpenAt(int pid) =>
        Files.LinkTarget($"/proc/{pid}/fd/{Stdin}")?.StartsWith("socket:", StringComparison.Ordinal) == true;

    /// <summary>False if the kernel does not lend us its end.</summary>
    public static bool TrySend(int pid, SafeHandle[] descriptors)
    {
        using SafeFileHandle? end = Processes.BorrowDescriptor(pid, Stdin);
        if (end is null)
        {
            return false;
        }

        using var socket = new Socket(new SafeSocketHandle(end.DangerousGetHandle(), ownsHandle: false));
        foreach (var descriptor in descriptors)
        {
            socket.SendWithDescriptor([0], descriptor);
        }

        return true;
    }

    private static int ReceiveOne(int socket)
    {
        byte unused;
        int controlSize = CMSG_SPACE(sizeof(int));
        byte* control = stackalloc byte[controlSize];
        var part = new iovec { iov_base = &unused, iov_len = 1 };
        var message = new msghdr
        {
            msg_iov = &part,
            msg_iovlen = 1,
            msg_control = control,
            msg_controllen = controlSize,
        };
        int result;
        do
        {
            result = (int)recvmsg(socket, &message, 0);
        } while (result < 0 && errno == EINTR);

        Check(result);
        cmsghdr* header = CMSG_FIRSTHDR(&message);
        return header is null
            ? throw new IOException("a security policy has withheld a descriptor")
            : *(int*)CMSG_DATA(header);
    }

    private static int Check(int result) =>
        result >= 0 ? result : throw new IOException($"cannot receive a descriptor: {Files.Describe(errno)}");
}
