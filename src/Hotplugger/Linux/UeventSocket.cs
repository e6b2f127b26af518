using Tmds.Linux;
using static Tmds.Linux.LibC;

namespace Hotplugger.Linux;

/// <summary>The kernel's uevent broadcast. It stays open for the life of the process.</summary>
internal sealed unsafe class UeventSocket
{
    /// <summary>The kernel limits an event's variables to 2 KiB, and its header repeats one of them.</summary>
    public const int MaxDatagram = 8192;

    private const int NetlinkKobjectUevent = 15;
    private const int KernelGroup = 1;
    private const int QueueBytes = 4 * 1024 * 1024;

    private readonly int _fd;

    public UeventSocket()
    {
        _fd = Checked(socket(AF_NETLINK, SOCK_DGRAM | SOCK_CLOEXEC, NetlinkKobjectUevent));
        int on = 1;
        int queue = QueueBytes;
        Checked(setsockopt(_fd, SOL_SOCKET, SO_PASSCRED, &on, sizeof(int)));
        // The kernel caps this at rmem_max. An overflow costs only a rescan.
        Checked(setsockopt(_fd, SOL_SOCKET, SO_RCVBUF, &queue, sizeof(int)));
        var address = new NetlinkAddress((ushort)AF_NETLINK, 0, 0, KernelGroup);
        Checked(bind(_fd, (sockaddr*)&address, sizeof(NetlinkAddress)));
    }

    /// <summary>Blocks for the kernel's next datagram. False means that some were lost instead.</summary>
    public bool Receive(Span<byte> buffer, out int length)
    {
        int controlSize = CMSG_SPACE(sizeof(ucred));
        byte* control = stackalloc byte[controlSize];
        fixed (byte* start = buffer)
        {
            var part = new iovec { iov_base = start, iov_len = buffer.Length };
            bool lost = false;
            while (true)
            {
                NetlinkAddress sender;
                var message = new msghdr
                {
                    msg_name = &sender,
                    msg_namelen = sizeof(NetlinkAddress),
                    msg_iov = &part,
                    msg_iovlen = 1,
                    msg_control = control,
                    msg_controllen = controlSize,
                };
                length = (int)recvmsg(_fd, &message, lost ? MSG_DONTWAIT : 0);
                if (length >= 0)
                {
                    if (!lost && IsFromKernel(&message, sender))
                    {
                        return true;
                    }
                }
                else if (errno == ENOBUFS)
                {
                    // From here on the kernel drops events silently until the queue is empty,
                    // so the loss is reported only then.
                    lost = true;
                }
                else if (errno == EAGAIN)
                {
                    return false;
                }
                else if (errno != EINTR)
                {
                    Checked(length);
                }
            }
        }
    }

    private static bool IsFromKernel(msghdr* message, NetlinkAddress sender)
    {
        cmsghdr* header = CMSG_FIRSTHDR(message);
        return sender is { Pid: 0, Groups: KernelGroup }
            && (message->msg_flags & MSG_TRUNC) == 0
            && header != null
            && header->cmsg_type == SCM_CREDENTIALS
            && ((ucred*)CMSG_DATA(header))->uid == 0;
    }

    private static int Checked(int result) =>
        result >= 0
            ? result
            : throw new IOException($"cannot listen to the kernel's device events: {Files.Describe(errno)}");

    private readonly record struct NetlinkAddress(ushort Family, ushort Padding, uint Pid, uint Groups);
}
