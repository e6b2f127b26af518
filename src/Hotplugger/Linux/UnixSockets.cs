using System.Net.Sockets;
using System.Runtime.InteropServices;
using Tmds.Linux;
using static Tmds.Linux.LibC;

namespace Hotplugger.Linux;

internal static unsafe class UnixSockets
{
    /// <summary>The longest path that fits <c>sun_path</c>, in bytes.</summary>
    public const int MaxPath = 107;

    /// <summary>Never waits: a listener whose queue is full gives <see cref="SocketError.WouldBlock"/>.</summary>
    public static Socket? Connect(string path, out SocketError error)
    {
        error = SocketError.AddressNotAvailable;
        if (Files.Status(path) is null && Files.Status(Path.GetDirectoryName(path) + "/.") is not null) return null;

        var socket = new Socket(AddressFamily.Unix, SocketType.Stream, ProtocolType.Unspecified) { Blocking = false };
        try
        {
            socket.Connect(new UnixDomainSocketEndPoint(path));
            error = SocketError.Success;
            return socket;
        }
        catch (SocketException e)
        {
            socket.Dispose();
            error = e.SocketErrorCode;
            return null;
        }
    }

    /// <summary>The user that the other end ran as when it began to listen, or connected.</summary>
    public static uint PeerUser(this Socket socket) => Credentials(socket).uid;

    public static bool PeerIsIn(this Socket socket, uint group)
    {
        const int PeerGroups = 59, MaxGroups = 65536;
        // The first call fails unless there are none, but says how much room the list needs.
        socklen_t size = 0;
        _ = getsockopt(socket.SafeHandle.Number(), SOL_SOCKET, PeerGroups, null, &size);
        uint[] groups = new uint[Math.Min((uint)size / sizeof(uint), MaxGroups)];
        int length = groups.Length == 0 ? 0 : socket.GetRawSocketOption(SOL_SOCKET, PeerGroups, MemoryMarshal.AsBytes(groups.AsSpan()));
        return Credentials(socket).gid == group || groups.AsSpan(0, length / sizeof(uint)).Contains(group);
    }

    /// <summary>Sends bytes with a copy of a descriptor, without waiting. Returns how many went.</summary>
    public static int SendWithDescriptor(this Socket socket, ReadOnlySpan<byte> data, SafeHandle descriptor)
    {
        int controlSize = CMSG_SPACE(sizeof(int));
        byte* control = stackalloc byte[controlSize];
        fixed (byte* start = data)
        {
            var part = new iovec { iov_base = start, iov_len = data.Length };
            var message = new msghdr { msg_iov = &part, msg_iovlen = 1, msg_control = control, msg_controllen = controlSize };
            cmsghdr* header = CMSG_FIRSTHDR(&message);
            header->cmsg_level = SOL_SOCKET;
            header->cmsg_type = SCM_RIGHTS;
            header->cmsg_len = CMSG_LEN(sizeof(int));
            *(int*)CMSG_DATA(header) = descriptor.Number();

            // The reference keeps the number from being closed and reused during the call.
            bool held = false;
            socket.SafeHandle.DangerousAddRef(ref held);
            int sent = (int)sendmsg(socket.SafeHandle.Number(), &message, MSG_NOSIGNAL | MSG_DONTWAIT);
            int error = errno;
            socket.SafeHandle.DangerousRelease();
            return sent >= 0 ? sent : throw new IOException(Files.Describe(error));
        }
    }

    private static ucred Credentials(Socket socket)
    {
        ucred credentials;
        socket.GetRawSocketOption(SOL_SOCKET, SO_PEERCRED, new Span<byte>(&credentials, sizeof(ucred)));
        return credentials;
    }
}
