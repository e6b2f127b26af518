using System.Net.Sockets;
using System.Runtime.InteropServices;
using System.Text;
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
        if (Files.Status(path) is null && Files.Status(Path.GetDirectoryName(path) + "/.") is not null)
        {
            return null;
        }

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

    public static Peer Peer(this Socket socket)
    {
        var credentials = Credentials(socket);
        return new Peer(credentials.uid, credentials.pid, [credentials.gid, .. FurtherGroups(socket)]);
    }

    /// <summary>The path that the listener gave when it made the socket, which no link or rename changes.</summary>
    public static string BoundName(this Socket socket)
    {
        sockaddr_un address = default;
        socklen_t size = sizeof(sockaddr_un);
        if (getpeername(socket.SafeHandle.Number(), (sockaddr*)&address, &size) != 0)
        {
            return "";
        }

        return Encoding.UTF8.GetString(address.sun_path, MaxPath).Split('\0')[0];
    }

    /// <summary>Sends bytes with a copy of a descriptor, without waiting. Returns how many went.</summary>
    public static int SendWithDescriptor(this Socket socket, ReadOnlySpan<byte> data, SafeHandle descriptor)
    {
        int controlSize = CMSG_SPACE(sizeof(int));
        byte* control = stackalloc byte[controlSize];
        fixed (byte* start = data)
        {
            var part = new iovec { iov_base = start, iov_len = data.Length };
            var message = new msghdr
            {
                msg_iov = &part,
                msg_iovlen = 1,
                msg_control = control,
                msg_controllen = controlSize,
            };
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

    private static uint[] FurtherGroups(Socket socket)
    {
        const int PeerGroups = 59;
        const int MaxGroups = 65536;

        // The first call fails unless there are none, but says how much room the list needs.
        socklen_t size = 0;
        _ = getsockopt(socket.SafeHandle.Number(), SOL_SOCKET, PeerGroups, null, &size);
        uint[] groups = new uint[Math.Min((uint)size / sizeof(uint), MaxGroups)];
        if (groups.Length > 0)
        {
            socket.GetRawSocketOption(SOL_SOCKET, PeerGroups, MemoryMarshal.AsBytes(groups.AsSpan()));
        }

        return groups;
    }

    private static ucred Credentials(Socket socket)
    {
        ucred credentials;
        socket.GetRawSocketOption(SOL_SOCKET, SO_PEERCRED, new Span<byte>(&credentials, sizeof(ucred)));
        return credentials;
    }
}
