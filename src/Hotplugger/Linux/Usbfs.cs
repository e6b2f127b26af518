using System.Runtime.InteropServices;
using static Tmds.Linux.LibC;

namespace Hotplugger.Linux;

/// <summary>Calls on a hub's node. Each returns errno, or 0.</summary>
internal static unsafe class Usbfs
{
    private const uint Claim = 0x80045518, Release = 0x80045519;

    public static int ClaimPort(SafeHandle hub, int port) => Call(hub, Claim, port);

    public static int ReleasePort(SafeHandle hub, int port) => Call(hub, Release, port);

    private static int Call(SafeHandle hub, uint request, int port) => ioctl(hub.Number(), unchecked((int)request), &port) < 0 ? errno : 0;
}
